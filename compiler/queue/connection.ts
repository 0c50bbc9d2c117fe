/** Reaching Redis. The address may hold a password, so nothing but `label` is ever shown. */
import type * as BullMq from "bullmq";
import type { Redis } from "ioredis";
import { SparsecError } from "../../runtime/errors.js";
import { environment } from "../cache/cache.js";
import { fingerprint } from "../cache/fingerprint.js";

const CONNECT_MS = 5000;
const RECONNECT_MS = 1000;

export interface Connection {
  readonly bullmq: typeof BullMq;
  readonly redis: Redis;
  /** The address without its user and password. */
  readonly label: string;
  /** A failure of Redis as a user should see it. */
  failure(error: unknown): SparsecError;
}

/** Only a worker that would compute the same bits listens on a build's queue. */
export function queueName(): string {
  return `sparsec-${fingerprint(environment()).slice(0, 16)}`;
}

/** By a variable name, so that bundlers leave the optional package alone. */
async function importPeer<Module>(name: string): Promise<Module> {
  try {
    return await import(name);
  } catch (error) {
    if (!/MODULE_NOT_FOUND$/.test((error as NodeJS.ErrnoException).code ?? "")) throw error;
    throw new SparsecError("peer-missing", `A queue needs the package ${name}.`, "Run npm install bullmq ioredis.");
  }
}

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function parseAddress(address: string): URL {
  const url = URL.canParse(address) ? new URL(address) : undefined;
  const plain = url && /^rediss?:$/.test(url.protocol) && url.hostname && /^\/?\d*$/.test(url.pathname);
  if (plain && !url.search && !url.hash) return url;
  const hint =
    "Write redis://host:port, or redis://user:password@host:port/database with the password percent-encoded.";
  throw new SparsecError("queue-address", "The queue's address is not a Redis address.", hint);
}

/** Fails at once when Redis is not there. A connection that is lost later is tried again without end. */
export async function connect(address: string): Promise<Connection> {
  const url = parseAddress(address);
  const bullmq = await importPeer<typeof BullMq>("bullmq");
  const { Redis } = await importPeer<typeof import("ioredis")>("ioredis");
  const label = `${url.protocol}//${url.host}${url.pathname.replace(/^\/$/, "")}`;
  const password = decoded(url.password) || process.env.SPARSEC_QUEUE_PASSWORD || undefined;
  const failure = (error: unknown): SparsecError => {
    const { message, code } = error as NodeJS.ErrnoException;
    const reason = String(message || code).replace(/\.$/, "");
    // A server that does not know a command quotes its arguments.
    const shown = (password ? reason.replaceAll(password, "***") : reason).replace(/, with args.*/s, "");
    const hint = /AUTH|WRONGPASS|NOPERM/.test(reason)
      ? "Check the user and the password, in the address or in SPARSEC_QUEUE_PASSWORD."
      : "Start Redis there, or correct the address.";
    return new SparsecError("queue-unreachable", `Redis at ${label} cannot be used: ${shown}.`, hint);
  };

  let reached = false;
  const redis = new Redis({
    host: url.hostname.replace(/^\[|\]$/g, ""),
    port: Number(url.port || 6379),
    db: Number(url.pathname.slice(1)),
    username: decoded(url.username) || undefined,
    password,
    tls: url.protocol === "rediss:" ? {} : undefined,
    lazyConnect: true,
    maxRetriesPerRequest: null,
    retryStrategy: () => (reached ? RECONNECT_MS : null),
  });
  let cause: unknown;
  redis.on("error", (error) => {
    cause ??= error;
  });
  try {
    await within(CONNECT_MS, redis.connect());
    // A database that does not exist is only an event, and the connection goes on in another.
    if (cause) throw cause;
  } catch (error) {
    redis.disconnect();
    throw failure(cause ?? error);
  }
  reached = true;
  return { bullmq, redis, label, failure };
}

/** Counts in short ticks, so that time in which this process was busy computing is not held against Redis. */
export function within<Result>(milliseconds: number, reply: Promise<Result>): Promise<Result> {
  const tick = 100;
  return new Promise((resolve, reject) => {
    let waited = 0;
    const timer = setInterval(() => {
      waited += tick;
      if (waited < milliseconds) return;
      clearInterval(timer);
      reject(new Error(`it has not answered for ${Math.round(milliseconds / 1000)} s`));
    }, tick);
    reply.then(resolve, reject).finally(() => clearInterval(timer));
  });
}

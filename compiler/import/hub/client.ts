import { setTimeout as sleep } from "node:timers/promises";
import { SparsecError } from "../../../runtime/errors.js";
import { isObject } from "../json.js";
import { staysInside } from "../repository.js";
import type { HubSettings } from "./settings.js";

export interface RemoteFile {
  readonly name: string;
  readonly size: number;
  /** SHA-256 for a large file, Git's SHA-1 for a small one. It is also the blob's name in the cache. */
  readonly hash: string;
}

export const COMMIT = /^[0-9a-f]{40}$/;

export function isRemoteFile(file: unknown): file is RemoteFile {
  if (!isObject(file) || typeof file.name !== "string" || typeof file.hash !== "string") return false;
  return staysInside(file.name) && /^([0-9a-f]{40}|[0-9a-f]{64})$/.test(file.hash) && Number.isSafeInteger(file.size);
}

/** A failure that may pass: the network, a rate limit or a server error. */
export class HubUnreachable extends SparsecError {
  constructor(
    host: string,
    reason: string,
    readonly retryAfterSeconds?: number,
  ) {
    super(
      "hub-unreachable",
      `Could not reach ${host}: ${reason}.`,
      "Check the connection and HF_ENDPOINT, then run the command again; downloads resume.",
    );
  }
}

const ATTEMPTS = 5;
const LONGEST_WAIT_SECONDS = 60;
const ANSWER_SECONDS = 30;
const STALL_SECONDS = 120;
const MAX_REDIRECTS = 10;
const MAX_PAGES = 200;

/** The hub's read-only HTTP interface for one repository. It sends only GET, so that mirrors work. */
export class HubClient {
  constructor(
    private readonly settings: HubSettings,
    private readonly repository: string,
    private readonly signal?: AbortSignal,
  ) {}

  async commit(revision: string, seconds = ANSWER_SECONDS): Promise<string> {
    const { body } = await this.json(this.api(`revision/${encodeURIComponent(revision)}`), seconds);
    if (!isObject(body) || typeof body.sha !== "string" || !COMMIT.test(body.sha)) throw this.notTheHub();
    return body.sha;
  }

  /** Entries whose name or hash could lead out of the cache are dropped. */
  async list(commit: string): Promise<RemoteFile[]> {
    const files: unknown[] = [];
    let url: string | undefined = this.api(`tree/${commit}?recursive=true`);
    for (let page = 0; url; page++) {
      const { body, headers } = await this.json(url, ANSWER_SECONDS);
      if (!Array.isArray(body) || page === MAX_PAGES) throw this.notTheHub();
      for (const entry of body.filter((item) => item?.type === "file")) {
        files.push({ name: entry.path, size: entry.size, hash: entry.lfs?.oid ?? entry.oid });
      }
      // A mirror may pass on links to its upstream, so only the cursor is taken.
      const query = /<[^>?]*(\?[^>]*)>;\s*rel="next"/.exec(headers.get("link") ?? "")?.[1];
      url = query && this.api(`tree/${commit}${query}`);
    }
    return files.filter(isRemoteFile);
  }

  /** The bytes of a file from `offset` on. */
  async *read(commit: string, name: string, offset: number): AsyncGenerator<Uint8Array> {
    const path = name.split("/").map(encodeURIComponent).join("/");
    const url = `${this.settings.endpoint}/${this.repository}/resolve/${commit}/${path}`;
    const stalled = new AbortController();
    const timer = setTimeout(() => stalled.abort(new Error("the download stalled")), 1000 * STALL_SECONDS);
    try {
      const range: Record<string, string> = offset > 0 ? { range: `bytes=${offset}-` } : {};
      const response = await this.get(url, stalled.signal, { ...range, "accept-encoding": "identity" });
      // A server without ranges sends the whole file.
      let skip = response.status === 206 ? 0 : offset;
      for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
        timer.refresh();
        if (chunk.length > skip) yield chunk.subarray(skip);
        skip = Math.max(0, skip - chunk.length);
      }
    } catch (error) {
      throw this.failure(error);
    } finally {
      clearTimeout(timer);
    }
  }

  /** Repeats `action` while it fails for a reason that may pass. */
  async retry<Result>(action: () => Promise<Result>): Promise<Result> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await action();
      } catch (error) {
        if (!(error instanceof HubUnreachable) || attempt === ATTEMPTS) throw error;
        const seconds = Math.min(error.retryAfterSeconds ?? 2 ** attempt / 8, LONGEST_WAIT_SECONDS);
        await sleep(1000 * seconds, undefined, { signal: this.signal });
      }
    }
  }

  unreachable(reason: string, retryAfterSeconds?: number, host = this.settings.endpoint): HubUnreachable {
    return new HubUnreachable(host, reason, retryAfterSeconds);
  }

  private api(path: string): string {
    return `${this.settings.endpoint}/api/models/${this.repository}/${path}`;
  }

  private async json(url: string, seconds: number): Promise<{ body: unknown; headers: Headers }> {
    try {
      const response = await this.get(url, AbortSignal.timeout(1000 * seconds));
      return { body: await response.json(), headers: response.headers };
    } catch (error) {
      throw error instanceof SyntaxError ? this.notTheHub() : this.failure(error);
    }
  }

  /** Follows redirects itself, to decide at each hop whether the token goes along. */
  private async get(address: string, timeout: AbortSignal, headers: Record<string, string> = {}): Promise<Response> {
    const { token, endpoint } = this.settings;
    const signal = this.signal ? AbortSignal.any([this.signal, timeout]) : timeout;
    let url = new URL(address);
    for (let hop = 0; hop <= MAX_REDIRECTS; hop++) {
      const trusted = token && url.origin === new URL(endpoint).origin;
      const response = await fetch(url, {
        headers: { ...headers, "user-agent": "sparsec", ...(trusted ? { authorization: `Bearer ${token}` } : {}) },
        redirect: "manual",
        signal,
      }).catch((error) => Promise.reject(this.failure(error, this.hostOf(url))));
      if (response.ok) return response;
      await response.body?.cancel();
      const location = response.headers.get("location");
      if (response.status >= 400 || !location) throw this.refusal(response, this.hostOf(url));
      url = new URL(location, url);
    }
    throw this.unreachable("it redirects in a loop");
  }

  /** For messages. Large files come from a second host, which a firewall may block. The rest of its URL is a secret. */
  private hostOf({ origin }: URL): string {
    const { endpoint } = this.settings;
    return origin === new URL(endpoint).origin ? endpoint : `${origin} (a redirect from ${endpoint})`;
  }

  private refusal({ status, headers }: Response, host: string): SparsecError {
    const { repository } = this;
    const { endpoint, token } = this.settings;
    if (status === 408 || status === 429 || status >= 500) {
      const wait = Number.parseFloat(headers.get("retry-after") ?? "");
      const reason = status === 429 ? "it is limiting requests (HTTP 429)" : `it answered HTTP ${status}`;
      return this.unreachable(reason, wait >= 0 ? wait : undefined, host);
    }
    const code = headers.get("x-error-code");
    if (code === "GatedRepo") {
      const login = token ? "with the account that your token belongs to" : "and set HF_TOKEN to your access token";
      const hint = `Request access at ${endpoint}/${repository} ${login}.`;
      return new SparsecError("hub-gated", `${repository} is a gated model.`, hint);
    }
    if (code === "RevisionNotFound") {
      const hint = "After @, give a branch, a tag or a commit.";
      return new SparsecError("hub-not-found", `${repository} has no such revision.`, hint);
    }
    if (status === 404 || code === "RepoNotFound" || (status === 401 && !token)) {
      const hint = "Check the spelling. A private model needs an HF_TOKEN that may read it.";
      return new SparsecError("hub-not-found", `${repository} was not found on ${host}.`, hint);
    }
    const hint = "Check that HF_TOKEN is valid and may read this model, and that no proxy blocks the hub.";
    return new SparsecError("hub-refused", `${host} refused ${repository} (HTTP ${status}).`, hint);
  }

  private notTheHub(): SparsecError {
    return this.unreachable("its answer is not the hub's, and may be a proxy's or a login page", 0);
  }

  private failure(error: unknown, host?: string): unknown {
    if (this.signal?.aborted) return this.signal.reason;
    if (error instanceof SparsecError) return error;
    const { message, cause } = error as Error & { cause?: NodeJS.ErrnoException };
    return this.unreachable(cause?.code ?? cause?.message ?? message, undefined, host);
  }
}

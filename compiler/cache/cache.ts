/** One build's use of the store. It only ever saves time: whatever goes wrong with it, the build goes on. */
import { randomUUID } from "node:crypto";
import { resolve } from "node:path";
import { activeBackend } from "../../runtime/kernels/define.js";
import { sumOf } from "../collections.js";
import { codeFingerprint, methodSource } from "./code.js";
import { entryPieces } from "./entry.js";
import { fingerprint } from "./fingerprint.js";
import { cacheFolder, cacheLimit } from "./settings.js";
import { isSystemError, Store } from "./store.js";

export interface CacheOptions {
  /** A folder, or false to neither read nor write one. Default: SPARSEC_CACHE_DIR, or else the user's cache folder. */
  readonly cache?: boolean | string;
  readonly methods?: readonly object[];
}

const has = (value: object, ...names: string[]): boolean => names.every((name) => name in value);

export class Cache {
  /** By kind of entry. */
  readonly usage: Record<string, { reused: number; stored: number }> = {};
  readonly warnings: string[] = [];
  private readonly custom: ReadonlyMap<object, unknown>;
  private unpruned = 0;

  private constructor(
    readonly store: Store | undefined,
    private readonly limit: number,
    methods: readonly object[],
  ) {
    // A function's text does not show what it calls or closes over, so only its author can say that it is unchanged.
    this.custom = new Map(methods.map((one) => [one, [methodSource(one), has(one, "version") || randomUUID()]]));
  }

  static readonly none: Cache = new Cache(undefined, 0, []);

  static open({ cache = !process.env.SPARSEC_NO_CACHE, methods = [] }: CacheOptions): Cache {
    if (cache === false) return Cache.none;
    return new Cache(new Store(cache === true ? cacheFolder() : resolve(cache)), cacheLimit(), methods);
  }

  get enabled(): boolean {
    return this.store !== undefined;
  }

  /** Leaves out where a rule is written, and the functions of methods and modules. */
  private readonly substitute = (value: object): unknown => {
    if (has(value, "stage", "name", "summary")) {
      const { stage, name } = value as { stage: string; name: string };
      return [stage, name, this.custom.get(value)];
    }
    if (has(value, "tie", "weight")) {
      return Object.fromEntries(Object.entries(value).filter(([, field]) => typeof field !== "function"));
    }
    return has(value, "span") ? { ...value, span: undefined, given: undefined, implied: undefined } : value;
  };

  /**
   * The key of a result of this `kind`, a lower-case word, that `parts` determine. They may hold what `fingerprint`
   * takes, and methods, modules, recipes and plans. The code and the kernels are part of every key.
   */
  key(kind: string, ...parts: readonly unknown[]): string {
    if (!this.store) return kind;
    return `${kind}-${fingerprint([codeFingerprint(), activeBackend().name, parts], this.substitute)}`;
  }

  private count(key: string, event: "reused" | "stored"): void {
    const kind = key.slice(0, key.lastIndexOf("-"));
    this.usage[kind] ??= { reused: 0, stored: 0 };
    this.usage[kind][event]++;
  }

  has(key: string): boolean {
    return this.store?.has(key) ?? false;
  }

  get<Value>(key: string): Value | undefined {
    const entry = this.store?.read(key);
    if (entry) this.count(key, "reused");
    return entry?.value as Value | undefined;
  }

  /** `value` may hold JSON-like values, typed arrays, maps, sets and tensors, and so packed weights and models. */
  put(key: string, value: unknown): void {
    if (!this.store) return;
    const pieces = entryPieces(key, value);
    // One entry must not push all the others out.
    if (sumOf(pieces, ({ length }) => length) > this.limit / 2) return;
    try {
      this.unpruned += this.store.write(key, pieces);
      this.count(key, "stored");
    } catch (error) {
      if (!isSystemError(error)) throw error;
      this.warnings[0] ??= `The cache in ${this.store.folder} cannot be written (${error.code}), so the next build will repeat work.`;
    }
    if (this.unpruned > this.limit / 16) this.trim();
  }

  remove(key: string): void {
    this.store?.remove(key);
  }

  /** The kept value, or else the computed one, which is then kept. */
  async remember<Value>(key: string, compute: () => Value | Promise<Value>): Promise<Value> {
    const kept = this.get<Value>(key);
    if (kept !== undefined) return kept;
    const value = await compute();
    this.put(key, value);
    return value;
  }

  /** Brings the store back within its bound, if this build has added to it. */
  trim(): void {
    if (this.unpruned > 0) this.store?.prune(this.limit);
    this.unpruned = 0;
  }
}

import { InferenceSession } from "../../runtime/node.js";
import type { Model, ValueInfo } from "../../runtime/onnx/ir.js";
import { extractModel } from "../../runtime/onnx/traverse.js";
import { Cache } from "../cache/cache.js";
import { fitCache } from "../data/inputs.js";
import type { Feeds } from "../data/source.js";
import type { Task } from "../progress.js";
import type { Resources } from "../resources.js";
import { type Cut, findFrontier } from "./frontier.js";
import { Kept, type Values } from "./kept.js";

export type { Values };

/** Computes chosen values of a model for one sample at a time. */
export interface Tap {
  read(sample: number): Promise<Values>;
  release(): Promise<void>;
}

/** The part of a model between a frontier and some values. */
export interface Stretch {
  readonly names: readonly string[];
  /** Absent when the values are given already. */
  readonly part?: Model;
  readonly inputs: readonly ValueInfo[];
  /** Covers the samples and every stretch run on them up to here, which is all that the values depend on. */
  readonly key: string;
}

/**
 * The calibration samples part of the way through a model. Each layer runs once, however many steps follow it.
 * Moves are only noted until a value is needed, and then start from the last frontier that the cache holds.
 */
export class ActivationStream {
  private frontier: ReadonlySet<string> = new Set();
  private key: string;
  private kept = new Kept();
  private readonly moves: Stretch[] = [];

  constructor(
    readonly samples: readonly Feeds[],
    private readonly threads: number,
    private readonly resources: Resources = { cache: Cache.none },
  ) {
    this.key = resources.cache.key("samples", samples);
  }

  stretch(model: Model, names: readonly string[]): Stretch {
    const given = new Set([...this.frontier, ...Object.keys(this.samples[0])]);
    const missing = names.filter((name) => !given.has(name));
    const part = missing.length > 0 ? extractModel(model, missing, this.frontier) : undefined;
    return { names, part, inputs: model.graph.inputs, key: this.resources.cache.key("stretch", this.key, part, names) };
  }

  /** For a stretch from the present frontier, once the stream has caught up with it. */
  async open({ names, part, inputs }: Stretch): Promise<Tap> {
    const options = { intraOpNumThreads: this.threads, widenHalves: true };
    const session = part && (await InferenceSession.fromModel(part, options));
    const pick = (values: Values, wanted: readonly string[]): Values =>
      Object.fromEntries(wanted.filter((name) => name in values).map((name) => [name, values[name]]));
    return {
      read: async (sample: number): Promise<Values> => {
        const known = fitCache({ ...this.samples[sample], ...this.kept.get(sample) }, inputs);
        return pick({ ...known, ...(await session?.run(pick(known, session.inputNames))) }, names);
      },
      release: async (): Promise<void> => session?.release(),
    };
  }

  tap(model: Model, names: readonly string[]): Promise<Tap> {
    return this.open(this.stretch(model, names));
  }

  /** Notes that every sample is to move up to the cut, through `model` as it now is. */
  moveTo(model: Model, cut: Cut): void {
    const frontier = findFrontier(model.graph, cut);
    if (frontier.length === this.frontier.size && frontier.every((name) => this.frontier.has(name))) return;
    const move = this.stretch(model, frontier);
    this.moves.push(move);
    this.key = move.key;
    this.frontier = new Set(frontier);
  }

  /** Makes the moves that have been noted. */
  async catchUp(whole: Task): Promise<void> {
    const moves = this.moves.splice(0);
    const remaining = moves.slice(moves.findLastIndex((move) => this.restore(move)) + 1);
    const task = whole.divided(remaining.length);
    for (const move of remaining) await this.make(move, task.part("", 1));
  }

  advance(model: Model, cut: Cut, task: Task): Promise<void> {
    this.moveTo(model, cut);
    return this.catchUp(task);
  }

  private entriesOf(move: Stretch): string[] {
    return this.samples.map((_, sample) => this.resources.cache.key("activations", move.key, sample));
  }

  private restore(move: Stretch): boolean {
    const { cache, activations } = this.resources;
    const entries = this.entriesOf(move);
    if (!entries.every((entry) => cache.has(entry))) return false;
    const next = new Kept(activations);
    for (const [sample, entry] of entries.entries()) {
      const values = cache.get<Values>(entry);
      if (!values) {
        next.release();
        return false;
      }
      next.set(sample, values);
    }
    this.kept.release();
    this.kept = next;
    return true;
  }

  private async make(move: Stretch, task: Task): Promise<void> {
    const { cache, activations } = this.resources;
    const next = new Kept(activations);
    const tap = await this.open(move);
    try {
      for (const [sample, entry] of this.entriesOf(move).entries()) {
        const values = await tap.read(sample);
        this.kept.drop(sample);
        next.set(sample, values);
        cache.put(entry, values);
        await task.progress((sample + 1) / this.samples.length);
      }
    } finally {
      this.kept.release();
      this.kept = next;
      await tap.release();
    }
  }

  release(): void {
    this.kept.release();
  }
}

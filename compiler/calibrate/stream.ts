import { InferenceSession } from "../../runtime/node.js";
import type { Model } from "../../runtime/onnx/ir.js";
import { extractModel } from "../../runtime/onnx/traverse.js";
import type { Tensor } from "../../runtime/tensor.js";
import { fitCache } from "../data/inputs.js";
import type { Feeds, Work } from "../data/source.js";
import { type Cut, findFrontier } from "./frontier.js";

export type Values = Readonly<Record<string, Tensor>>;

/** Computes chosen values of a model for one sample at a time. */
export interface Tap {
  read(sample: number): Promise<Values>;
  release(): Promise<void>;
}

/** The calibration samples part of the way through a model. Each layer runs once, however many steps follow it. */
export class ActivationStream {
  private frontier: ReadonlySet<string> = new Set();
  private readonly kept: Values[];

  constructor(
    readonly samples: readonly Feeds[],
    private readonly threads: number,
  ) {
    this.kept = samples.map(() => ({}));
  }

  async tap(model: Model, names: readonly string[]): Promise<Tap> {
    const given = new Set([...this.frontier, ...Object.keys(this.samples[0])]);
    const missing = names.filter((name) => !given.has(name));
    const session =
      missing.length > 0
        ? await InferenceSession.fromModel(extractModel(model, missing, this.frontier), {
            intraOpNumThreads: this.threads,
            widenHalves: true,
          })
        : undefined;
    const pick = (values: Values, wanted: readonly string[]): Values =>
      Object.fromEntries(wanted.filter((name) => name in values).map((name) => [name, values[name]]));
    return {
      read: async (sample: number): Promise<Values> => {
        const known = fitCache({ ...this.samples[sample], ...this.kept[sample] }, model.graph.inputs);
        return pick({ ...known, ...(await session?.run(pick(known, session.inputNames))) }, names);
      },
      release: async (): Promise<void> => session?.release(),
    };
  }

  /** Moves every sample up to the cut, through `model` as it now is. */
  async advance(model: Model, cut: Cut, work: Work): Promise<void> {
    const frontier = findFrontier(model.graph, cut);
    const tap = await this.tap(model, frontier);
    try {
      for (let sample = 0; sample < this.samples.length; sample++) {
        this.kept[sample] = await tap.read(sample);
        await work.progress((sample + 1) / this.samples.length);
      }
    } finally {
      await tap.release();
    }
    this.frontier = new Set(frontier);
  }
}

import type { Model } from "../../runtime/onnx/ir.js";
import { groupBy } from "../collections.js";
import type { Feeds } from "../data/source.js";
import type { StatisticName, Statistics } from "../methods/layer.js";
import { branchConditions, inlineBranches } from "../modules/branches.js";
import type { Module, ModuleInput } from "../modules/module.js";
import type { Task } from "../progress.js";
import { Accumulator } from "./accumulator.js";
import type { Cut } from "./frontier.js";
import { inputRows, thinned } from "./input-rows.js";
import { ActivationStream, type Tap } from "./stream.js";

export interface Request {
  readonly module: Module;
  readonly needs: readonly StatisticName[];
  /** The share of each token's inputs that the runtime will zero. */
  readonly activationSparsity?: number;
}

/** The model as the samples run it: each If that holds modules is replaced by the branch that they take. */
export async function takenBranches(
  model: Model,
  modules: readonly Module[],
  samples: readonly Feeds[],
  threads: number,
): Promise<Model> {
  let flat = model;
  for (let conditions = branchConditions(flat, modules); conditions.length > 0; ) {
    const tap = await new ActivationStream(samples, threads).tap(flat, conditions);
    const values = await tap.read(0);
    await tap.release();
    flat = inlineBranches(flat, (condition) => Boolean(values[condition].data[0]));
    conditions = branchConditions(flat, modules);
  }
  return flat;
}

/** Gathers statistics one step at a time, for modules in running order. */
export class Calibrator {
  private readonly stream: ActivationStream;
  private readonly denseStream: ActivationStream;
  private readonly present: ReadonlySet<string>;

  /** `dense` has no branches that hold modules; see `takenBranches`. */
  constructor(
    private readonly dense: Model,
    private readonly modules: readonly Module[],
    private readonly samples: readonly Feeds[],
    threads: number,
  ) {
    this.stream = new ActivationStream(samples, threads);
    this.denseStream = new ActivationStream(samples, threads);
    this.present = new Set(dense.graph.nodes.flatMap((node) => node.outputs));
  }

  private inputsOf(module: Module): ModuleInput[] {
    const inputs = module.inputs.filter((_, site) => this.present.has(module.outputs[site]));
    return groupBy(inputs, (input) => JSON.stringify(input)).map((same) => same[0]);
  }

  private valuesOf(requests: readonly Request[]): string[] {
    return [...new Set(requests.flatMap(({ module }) => this.inputsOf(module).map((input) => input.value)))];
  }

  private cut(pending: readonly Module[], upcoming: readonly Request[]): Cut {
    const outputsOf = (modules: readonly Module[]): Set<string> => new Set(modules.flatMap(({ outputs }) => outputs));
    return { costly: outputsOf(this.modules), pending: outputsOf(pending), wanted: this.valuesOf(upcoming) };
  }

  /**
   * Statistics for `requests` in `current`, the model with the earlier steps' results in it.
   * `later` are the requests of the steps to come, and `pending` the modules that are yet to change.
   */
  async gather(
    current: Model,
    step: { requests: readonly Request[]; later: readonly Request[]; pending: readonly Module[] },
    whole: Task,
  ): Promise<Map<Module, Statistics>> {
    const { requests, later, pending } = step;
    const drifts = requests.some((request) => request.needs.includes("drift"));
    const task = whole.divided(drifts ? 5 : 3);
    const cut = this.cut(pending, [...requests, ...later]);
    await this.stream.advance(current, cut, task.part("", 1));
    if (drifts) await this.denseStream.advance(this.dense, cut, task.part("", 1));

    const groups = groupBy(requests, ({ module, activationSparsity }) =>
      JSON.stringify([this.inputsOf(module), module.cols, module.convolution, activationSparsity ?? 0]),
    ).map((sharing) => {
      const { module, activationSparsity } = sharing[0];
      const needs = new Set(sharing.flatMap((request) => request.needs));
      return { sharing, module, activationSparsity, needs, sums: new Accumulator(module.name, module.cols, needs) };
    });

    const names = this.valuesOf(requests);
    const reading = task.part("", drifts ? 3 : 2);
    const tap = await this.stream.tap(current, names);
    let denseTap: Tap | undefined;
    try {
      if (drifts) denseTap = await this.denseStream.tap(this.dense, names);
      for (const [index, feeds] of this.samples.entries()) {
        const values = await tap.read(index);
        const denseValues = await denseTap?.read(index);
        for (const { module, activationSparsity, needs, sums } of groups) {
          for (const input of this.inputsOf(module)) {
            const aims = needs.has("drift") && denseValues ? inputRows(module, input, denseValues, feeds) : undefined;
            for (const rows of inputRows(module, input, values, feeds)) {
              sums.add(thinned(rows, activationSparsity), aims?.next().value ?? undefined);
            }
          }
        }
        await reading.progress((index + 1) / this.samples.length);
      }
    } finally {
      await tap.release();
      await denseTap?.release();
    }
    return new Map(
      groups.flatMap(({ sharing, sums }) => {
        const statistics = sums.finish();
        return sharing.map(({ module }) => [module, statistics] as const);
      }),
    );
  }
}

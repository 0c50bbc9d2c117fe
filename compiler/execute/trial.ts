/** Scores a search's candidates on calibration samples that did not shape them. Evaluation data is never read. */
import { neural } from "../../runtime/kernels/neural.js";
import type { Model } from "../../runtime/onnx/ir.js";
import type { Tensor } from "../../runtime/tensor.js";
import { ActivationStream } from "../calibrate/stream.js";
import { floatsOf } from "../data/floats.js";
import type { Feeds } from "../data/source.js";
import { rewriteModel } from "../emit/rewrite.js";
import { subtract } from "../linalg/entrywise.js";
import { type Matrix, matrixOf } from "../linalg/matrix.js";
import { norm, total } from "../linalg/reduce.js";
import { splitForSearch } from "../plan/budgets.js";
import type { Plan } from "../plan/recipe.js";
import type { Task } from "../progress.js";
import { replacementsOf, type Workload, walkSteps } from "./steps.js";

export function mainOutput({ graph }: Model): string {
  return (graph.outputs.find(({ name }) => name === "logits") ?? graph.outputs[0]).name;
}

export function asRows(tensor: Tensor): Matrix {
  const cols = tensor.dims.at(-1) ?? 1;
  const data = floatsOf(tensor);
  return matrixOf(data.length / cols, cols, data);
}

function nextTokenLoss(logits: Matrix, feeds: Feeds): number {
  const ids = feeds.input_ids.data;
  const mask = feeds.attention_mask?.data;
  const length = feeds.input_ids.dims.at(-1) ?? ids.length;
  const counts = (at: number): boolean => (at + 1) % length !== 0 && Number(mask?.[at + 1] ?? 1) !== 0;
  const targets = Int32Array.from({ length: logits.rows }, (_, at) => (counts(at) ? Number(ids[at + 1]) : -1));
  const losses = new Float64Array(logits.rows);
  neural.crossEntropy(logits.data, targets, losses, logits.rows, logits.cols);
  return total(losses) / Math.max(targets.filter((target) => target >= 0).length, 1);
}

/** The model that a candidate plan gives. */
export type Build = (candidate: Plan, workload: Workload, task: Task) => Promise<Model>;

const compressed: Build = async (candidate, workload, task) =>
  rewriteModel(workload.model, replacementsOf(await walkSteps(candidate, workload, task)));

/** The loss is next-token cross-entropy for a causal model, and otherwise the squared distance from the dense output. */
export function trialRunner(
  workload: Workload,
  causal: boolean,
  build = compressed,
): (candidate: Plan, task: Task) => Promise<number> {
  const { model: dense, samples } = workload;
  const { fitting, heldOut } = splitForSearch(samples.length);
  const fitOn = samples.filter((_, index) => index % 2 === 0);
  const rest = samples.filter((_, index) => index % 2 === 1);
  const scoreOn = Array.from({ length: heldOut }, (_, index) => rest[Math.floor((index * rest.length) / heldOut)]);
  const output = mainOutput(dense);

  async function eachOutput<Result>(
    model: Model,
    task: Task,
    use: (rows: Matrix, index: number) => Result,
  ): Promise<Result[]> {
    const tap = await new ActivationStream(scoreOn, task.threads).tap(model, [output]);
    const results: Result[] = [];
    try {
      for (let index = 0; index < scoreOn.length; index++) {
        results.push(use(asRows((await tap.read(index))[output]), index));
        await task.progress((index + 1) / scoreOn.length);
      }
    } finally {
      await tap.release();
    }
    return results;
  }

  let expected: Matrix[] | undefined;
  return async (candidate, whole) => {
    const task = whole.divided(5);
    if (!causal) expected ??= await eachOutput(dense, task.part("", 0), (rows) => rows);
    const tokens = (workload.tokens * fitting) / samples.length;
    const model = await build(candidate, { model: dense, samples: fitOn, tokens }, task.part("", 4));
    const losses = await eachOutput(model, task.part("scoring", 1), (rows, index) =>
      expected ? norm(subtract(rows, expected[index])) ** 2 / rows.data.length : nextTokenLoss(rows, scoreOn[index]),
    );
    const loss = total(losses) / losses.length;
    return Number.isNaN(loss) ? Infinity : loss;
  };
}

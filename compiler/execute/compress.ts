/** Runs a plan: load the samples, settle allocations and searches, then solve block by block. */
import type { Model } from "../../runtime/onnx/ir.js";
import { takenBranches } from "../calibrate/calibrator.js";
import type { PreparedData } from "../data/source.js";
import { rewriteModel } from "../emit/rewrite.js";
import type { ImportedModel } from "../import/imported.js";
import { taskOf } from "../import/traits.js";
import { matrixOf } from "../linalg/matrix.js";
import type { Effort } from "../plan/effort.js";
import type { Plan } from "../plan/recipe.js";
import type { Task } from "../progress.js";
import { assertFinite } from "./error.js";
import { measureModules, settle } from "./settle.js";
import type { Outcome } from "./solve.js";
import { replacementsOf, walkSteps } from "./steps.js";
import { trialRunner } from "./trial.js";

export interface Compressed {
  readonly model: Model;
  readonly outcomes: readonly Outcome[];
  /** What allocators and searches found. */
  readonly notes: readonly string[];
}

function checkWeights(plan: Plan): void {
  for (const { module } of plan.recipes) {
    const weight = matrixOf(module.rows, module.cols, module.weight());
    assertFinite(weight, `The weights of ${module.name} hold NaN or infinity.`, "Save or export the model again.");
  }
}

export async function compress(
  imported: ImportedModel,
  plan: Plan,
  data: PreparedData | undefined,
  effort: Effort,
  task: Task,
): Promise<Compressed> {
  checkWeights(plan);
  const samples = effort.calibrates && data ? await data.load(task.part("preparing samples", effort.load)) : [];
  const model =
    samples.length > 0 ? await takenBranches(imported.model, plan.modules, samples, task.threads) : imported.model;
  const workload = { model, samples, tokens: effort.rows };

  const notes: string[] = [];
  const note = (message: string): void => void notes.push(message);
  const measures = await measureModules(plan, workload, task.part("measuring", effort.measure), note);
  const runTrial = trialRunner(workload, taskOf(imported) === "causal");
  let trials = 0;
  const trial = (candidate: Plan): Promise<number> =>
    runTrial(candidate, task.part(`trial ${++trials} of ${effort.trials}`, effort.trial));
  const settled = await settle(plan, measures, { trial, note });

  const outcomes = await walkSteps(settled, workload, task.part("", effort.compress));
  return { model: rewriteModel(imported.model, replacementsOf(outcomes)), outcomes, notes };
}

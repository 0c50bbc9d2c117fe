/** Runs a plan: load the samples, rotate, settle allocations and searches, then solve block by block. */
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
import { type Rotated, rotate } from "./rotate.js";
import { measureModules, settle } from "./settle.js";
import type { Outcome } from "./solve.js";
import { replacementsOf, type Workload, walkSteps } from "./steps.js";
import { trialRunner } from "./trial.js";

/** After a rotation, `plan` holds the modules of the rotated model, as the outcomes do. */
export interface Compressed extends Rotated {
  readonly outcomes: readonly Outcome[];
  /** What allocators and searches found. */
  readonly notes: readonly string[];
}

function checkWeights(plan: Plan): void {
  const rotated = (plan.rotations ?? []).flatMap(({ layout }) => layout.modules);
  for (const module of new Set([...plan.recipes, ...rotated].map((member) => member.module))) {
    const weight = matrixOf(module.rows, module.cols, module.weight());
    assertFinite(weight, `The weights of ${module.name} hold NaN or infinity.`, "Save or export the model again.");
  }
}

export async function compress(
  imported: ImportedModel,
  given: Plan,
  data: PreparedData | undefined,
  effort: Effort,
  task: Task,
): Promise<Compressed> {
  checkWeights(given);
  const samples = effort.calibrates && data ? await data.load(task.part("preparing samples", effort.load)) : [];
  const workloadOf = async ({ model, plan }: Rotated): Promise<Workload> => ({
    model: samples.length > 0 ? await takenBranches(model, plan.modules, samples, task.threads) : model,
    samples,
    tokens: effort.rows,
  });

  const notes: string[] = [];
  const note = (message: string): void => void notes.push(message);
  let source: Rotated = { model: imported.model, plan: given, bridges: new Map() };
  if (given.rotations?.length) {
    source = await rotate(imported, given, await workloadOf(source), task.part("rotating", effort.rotate), note);
  }
  const { plan } = source;
  const workload = await workloadOf(source);
  const measures = await measureModules(plan, workload, task.part("measuring", effort.measure), note);
  const runTrial = trialRunner(workload, taskOf(imported) === "causal");
  let trials = 0;
  const trial = (candidate: Plan): Promise<number> =>
    runTrial(candidate, task.part(`trial ${++trials} of ${effort.trials}`, effort.trial));
  const settled = await settle(plan, measures, { trial, note });

  const outcomes = await walkSteps(settled, workload, task.part("", effort.compress));
  return { ...source, model: rewriteModel(source.model, replacementsOf(outcomes)), outcomes, notes };
}

/** The block-by-block loop: gather a step's statistics on the model so far, solve its jobs, move on. */
import type { Model } from "../../runtime/onnx/ir.js";
import { Calibrator, type Request } from "../calibrate/calibrator.js";
import { sumOf } from "../collections.js";
import type { Feeds } from "../data/source.js";
import { rewriteModel } from "../emit/rewrite.js";
import type { Statistics } from "../methods/layer.js";
import type { Module, Replacement } from "../modules/module.js";
import { jobCost, stepCosts } from "../plan/cost.js";
import type { Job, Plan, Recipe } from "../plan/recipe.js";
import type { Task } from "../progress.js";
import { type Outcome, solveJob } from "./solve.js";

/** A model and the data to calibrate it on. */
export interface Workload {
  /** The dense model with the branches that the samples take. */
  readonly model: Model;
  readonly samples: readonly Feeds[];
  /** The rows that a module sees over all samples, for progress. */
  readonly tokens: number;
}

export function replacementsOf(outcomes: readonly Outcome[]): Map<Module, Replacement> {
  return new Map(
    outcomes.flatMap(({ recipe, replacement }) => [
      [recipe.module, replacement] as const,
      ...recipe.followers.map(
        (module) => [module, module.kind === "embedding" ? { factors: replacement.factors } : replacement] as const,
      ),
    ]),
  );
}

function requestsOf(recipes: readonly Recipe[]): Request[] {
  return recipes
    .filter((recipe) => recipe.needs.length > 0)
    .map(({ module, needs, activations }) => ({ module, needs, activationSparsity: activations?.sparsity }));
}

/** Walks the plan's steps. `solve` gives each job's outcomes, which later steps then see in `modelWith`. */
export async function walkSteps(
  plan: Plan,
  workload: Workload,
  whole: Task,
  solve: (job: Job, statistics: ReadonlyMap<Module, Statistics>) => Outcome[] = solveJob,
  modelWith = (outcomes: readonly Outcome[]): Model => rewriteModel(workload.model, replacementsOf(outcomes)),
): Promise<Outcome[]> {
  const costs = stepCosts(plan, workload.tokens);
  const task = whole.divided(sumOf(costs, (cost) => cost.gather + cost.solve));
  const calibrator = new Calibrator(workload.model, plan.modules, workload.samples, task.threads);
  const outcomes: Outcome[] = [];
  for (const [index, step] of plan.steps.entries()) {
    const recipes = step.jobs.flat();
    const upcoming = plan.steps.slice(index + 1).flatMap(({ jobs }) => jobs.flat());
    const requests = requestsOf(recipes);
    let statistics = new Map<Module, Statistics>();
    if (requests.length > 0) {
      const current = modelWith(outcomes);
      const pending = [...recipes, ...upcoming].map((recipe) => recipe.module);
      const gathering = task.part(`calibrating ${step.label}`, costs[index].gather);
      statistics = await calibrator.gather(current, { requests, later: requestsOf(upcoming), pending }, gathering);
    }
    for (const job of step.jobs) {
      await task.part(`solving ${job[0].module.name}`, jobCost(job)).progress(0);
      outcomes.push(...solve(job, statistics));
      // A Gram matrix and its factors are the largest things held, so let go of them early.
      for (const { module } of job) statistics.delete(module);
    }
  }
  return outcomes;
}

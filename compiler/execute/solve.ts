/** One job through its passes: prune, refine and reconstruct, or decompose; then quantize and pack. */
import { pack } from "../../runtime/formats/pack.js";
import type { Weight } from "../../runtime/formats/weight.js";
import { noStatistics } from "../calibrate/statistics.js";
import { keptCount } from "../kernels/count.js";
import { contiguous, masked } from "../linalg/entrywise.js";
import { matrixOf } from "../linalg/matrix.js";
import { transposed } from "../linalg/product.js";
import type { Layer, Statistics } from "../methods/layer.js";
import type { DecomposedFactor, Pruned } from "../methods/method.js";
import { type Factor, type Module, type Replacement, weightCount } from "../modules/module.js";
import type { Job, Recipe } from "../plan/recipe.js";
import { jobSparsity, sourcePrecision, structureOf } from "../plan/storage.js";
import { assertFinite, measureError } from "./error.js";
import { factorLayer } from "./factor-layer.js";

/** What became of a module. */
export interface Outcome {
  readonly recipe: Recipe;
  readonly replacement: Replacement;
  /** The number of weights in each factor. */
  readonly kept: readonly number[];
  readonly error: number;
  readonly errorOf: "outputs" | "weights";
  readonly notes: readonly string[];
}

export function layerOf(module: Module, statistics: Statistics | undefined, note: (text: string) => void): Layer {
  const weight = matrixOf(module.rows, module.cols, module.weight());
  return { module, weight, bias: module.bias(), statistics: statistics ?? noStatistics(), note };
}

/** `given` is the result of a pruner that worked on the whole job. */
function prune(recipe: Recipe, layer: Layer, given?: Pruned): Pruned | undefined {
  const { target, prune: pruner, refine, reconstruct, quantize } = recipe;
  if (!target || !pruner) return undefined;
  const grid = quantize?.method.joint?.(quantize.options) && quantize.method.storage(layer.module, quantize.options);
  if (grid && grid !== "f16" && pruner.method.pruneOnGrid) {
    return pruner.method.pruneOnGrid(layer, target, pruner.options, grid);
  }
  let pruned = given ?? pruner.method.prune(layer, target, pruner.options);
  if (refine) {
    const mask = refine.method.refine(layer, pruned.mask, target, refine.options);
    pruned = { mask, weight: masked(layer.weight, mask) };
  }
  if (!reconstruct) return pruned;
  return { mask: pruned.mask, weight: reconstruct.method.reconstruct(layer, pruned, reconstruct.options) };
}

function round(recipe: Recipe, layer: Layer, matrix: DecomposedFactor): Weight {
  const { module, quantize } = recipe;
  const weight = contiguous(matrix.weight);
  assertFinite(weight, `The solver gave NaN or infinity for ${module.name}.`, "Raise its damping, or add samples.");
  if (quantize && !matrix.precision) return quantize.method.quantize(layer, weight, matrix.mask, quantize.options);
  const precision = matrix.precision ?? { kind: sourcePrecision(module) };
  return { rows: weight.rows, cols: weight.cols, values: weight.data, mask: matrix.mask, precision };
}

interface Finished {
  readonly factor: Factor;
  readonly rounded: DecomposedFactor;
  readonly kept: number;
}

function finish(weight: Weight, repeat: number | undefined, layer: Layer): Finished {
  const packed = pack(weight);
  const kept = keptCount(weight);
  if (kept < weightCount(weight) && packed.format.startsWith("dense")) {
    layer.note("Stored dense, zeros included: at this sparsity a mask costs more than it saves.");
  }
  const rounded = { weight: matrixOf(weight.rows, weight.cols, weight.values), repeat };
  return { factor: { weight: packed, repeat }, rounded, kept };
}

function reused({ factor, rounded, kept }: Finished, { repeat, reuses }: DecomposedFactor): Finished {
  const weight = reuses?.transposed ? transposed(rounded.weight) : rounded.weight;
  return {
    factor: { weight: factor.weight, repeat, transposed: reuses?.transposed },
    rounded: { weight, repeat },
    kept,
  };
}

function solveAlone(recipe: Recipe, layer: Layer, given?: Pruned): Finished[] {
  if (!recipe.prune && !recipe.quantize) return [];
  const weight = round(recipe, layer, prune(recipe, layer, given) ?? { weight: layer.weight });
  return [finish({ ...weight, structure: structureOf(recipe.target) }, undefined, layer)];
}

function solveTogether(job: Job, layers: readonly Layer[]): Finished[][] {
  const { decompose, prune: pruner } = job[0];
  if (!decompose) {
    const targets = job.flatMap(({ target }) => target ?? []);
    const together = job.length > 1 ? pruner?.method.pruneGroup?.(layers, targets, pruner.options) : undefined;
    return job.map((recipe, member) => solveAlone(recipe, layers[member], together?.[member]));
  }
  const chains = decompose.method.decompose(layers, jobSparsity(job), decompose.options);

  const finished = new Map<DecomposedFactor, Finished>();
  const finishOnce = (factor: DecomposedFactor, member: number): Finished => {
    let result = finished.get(factor);
    if (factor.reuses) result ??= reused(finishOnce(factor.reuses.factor, member), factor);
    if (!result) {
      const seen = factorLayer(factor, layers, chains, (earlier) => finished.get(earlier)?.rounded ?? earlier);
      result = finish(round(job[member], seen, factor), factor.repeat, layers[member]);
    }
    finished.set(factor, result);
    return result;
  };
  return chains.map((chain, member) => chain.map((factor) => finishOnce(factor, member)));
}

export function solveJob(job: Job, statistics: ReadonlyMap<Module, Statistics>): Outcome[] {
  const notes = job.map(() => new Set<string>());
  const layers = job.map(({ module, scores, curvature }, member) => ({
    ...layerOf(module, statistics.get(module), (text) => notes[member].add(text)),
    scores,
    curvature,
  }));
  for (const [member, { module }] of job.entries()) {
    if (statistics.has(module) && (module.convolution?.groups ?? 1) > 1) {
      layers[member].note("A grouped convolution: its groups share one set of input statistics.");
    }
  }
  return solveTogether(job, layers).map((chain, member) => ({
    recipe: job[member],
    replacement: { factors: chain.map(({ factor }) => factor), activations: job[member].activations },
    kept: chain.map(({ kept }) => kept),
    ...measureError(
      layers[member],
      chain.map(({ rounded }) => rounded),
    ),
    notes: [...notes[member]],
  }));
}

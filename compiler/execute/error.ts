import { SparsecError } from "../../runtime/errors.js";
import { ROWS_FOR_ERROR } from "../calibrate/accumulator.js";
import { subtract } from "../linalg/entrywise.js";
import { identity, type Matrix } from "../linalg/matrix.js";
import { multiply, transposed } from "../linalg/product.js";
import { dot, norm } from "../linalg/reduce.js";
import type { Layer } from "../methods/layer.js";
import type { DecomposedFactor } from "../methods/method.js";
import { applyFactor } from "./factor-layer.js";

export function assertFinite(matrix: Matrix, message: string, hint: string): void {
  if (!Number.isFinite(norm(matrix))) throw new SparsecError("weights-not-finite", message, hint);
}

export function relativeDistance(actual: Matrix, expected: Matrix): number {
  const size = norm(expected);
  return size === 0 ? 0 : norm(subtract(actual, expected)) / size;
}

/** How far a chain of factors is from the layer's weight: on calibration inputs where there are some. */
export function measureError(
  layer: Layer,
  chain: readonly DecomposedFactor[],
): { error: number; errorOf: "outputs" | "weights" } {
  const { weight, statistics, curvature } = layer;
  if (chain.length === 0) return { error: 0, errorOf: "weights" };
  if (statistics.tokens > 0) {
    const all = statistics.get("rows");
    const every = Math.ceil(all.rows / ROWS_FOR_ERROR);
    const rows = { ...all, rows: Math.floor(all.rows / every), stride: all.stride * every };
    const error = relativeDistance(chain.reduce(applyFactor, rows), applyFactor(rows, { weight }));
    return { error, errorOf: "outputs" };
  }
  const product = chain.length === 1 ? chain[0].weight : transposed(chain.reduce(applyFactor, identity(weight.cols)));
  const energyOf = (matrix: Matrix): number => (curvature ? dot(multiply(matrix, curvature.input), matrix) : 0);
  const energy = energyOf(weight);
  if (energy <= 0) return { error: relativeDistance(product, weight), errorOf: "weights" };
  return { error: Math.sqrt(Math.max(0, energyOf(subtract(product, weight))) / energy), errorOf: "outputs" };
}

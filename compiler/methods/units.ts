/** What the pruners that remove whole heads or neurons share. */
import type { Pattern } from "../../dsl/catalogue.js";
import { total } from "../linalg/reduce.js";
import { maskPatterns } from "./select.js";

/** The patterns that make a sublayer smaller, and leave no mask. */
export const unitPatterns = ["neurons", "heads"] as const;

export const maskAndUnitPatterns = [...maskPatterns, ...unitPatterns] as const;

export function removesUnits(pattern: Pattern | undefined): boolean {
  return unitPatterns.some((kind) => kind === pattern?.kind);
}

/** Adds up the scores of rows or columns, which `count` units own in equal runs. */
export function sumByUnit(scores: Float64Array, count: number): Float64Array {
  const size = scores.length / count;
  return Float64Array.from({ length: count }, (_, unit) => total(scores.subarray(unit * size, (unit + 1) * size)));
}

import type { Weight } from "../../runtime/formats/weight.js";
import { defineKernels } from "../../runtime/kernels/define.js";

export const { countNonzeroBytes, countNonzeroFloats } = defineKernels({
  countNonzeroBytes: (values: Uint8Array): number => values.reduce((count, value) => count + Number(value !== 0), 0),
  countNonzeroFloats: (values: Float32Array): number => values.reduce((count, value) => count + Number(value !== 0), 0),
});

export function keptCount({ rows, cols, mask }: Weight): number {
  return mask ? countNonzeroBytes(mask) : rows * cols;
}

/** Runs allocators on made-up modules. */
import { expect } from "vitest";
import { optionsOf } from "./layers.js";

export const shape = (rows, cols, fields = {}) => ({ name: "module", kind: "linear", rows, cols, ...fields });

/** One module in each block, with these numbers of rows. */
export const stack = (heights) => heights.map((rows, block) => shape(rows, 8, { block }));

export function allocateOver(method, modules, target, { measures = [], trial = undefined, ...given } = {}) {
  return method.allocate({ modules, measures, target, trial, note: () => {} }, optionsOf(method, given));
}

export function allocateLayers(method, layers, target, given = {}) {
  const measures = method.measure(layers, target, optionsOf(method, given));
  const modules = layers.map(({ module }) => module);
  return allocateOver(method, modules, target, { measures, ...given });
}

export function overallSparsity(modules, targets) {
  const weights = (share) => modules.reduce((sum, { rows, cols }, index) => sum + rows * cols * share(index), 0);
  return weights((index) => targets[index].sparsity) / weights(() => 1);
}

export function expectSparsities(targets, expected) {
  expect(targets.map(({ sparsity }) => sparsity)).toEqual(expected.map((value) => expect.closeTo(value, 9)));
}

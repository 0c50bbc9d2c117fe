import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { fisher } from "../../../../compiler/methods/allocate/fisher.js";
import { allocateLayers, allocateOver, overallSparsity, shape } from "../../../support/allocation.js";
import { layerOf, nm, orthogonalInputs, randomLayer, unstructured } from "../../../support/layers.js";
import { at, tabulate32 } from "../../../support/matrices.js";

const white = (rows, cols, gain = 1) =>
  layerOf(randomLayer(rows, cols).weight, orthogonalInputs(Array(cols).fill(gain)), {
    gradients: orthogonalInputs(Array(rows).fill(1)),
  });
const sparsitiesOf = (targets) => targets.map(({ sparsity }) => sparsity);

describe("allocate fisher", () => {
  test.each([8, 20])("gives a module that costs e times as much 1 / %i more density", (slope) => {
    const layers = [white(64, 64), white(64, 64, Math.sqrt(Math.E))];
    const [cheap, dear] = sparsitiesOf(allocateLayers(fisher, layers, unstructured(0.3), { slope }));
    expect(cheap - dear).toBeCloseTo(1 / slope, 2);
  });

  test("treats noise of any shape alike", () => {
    const layers = [white(96, 96), white(192, 48), white(48, 192)];
    for (const sparsity of sparsitiesOf(allocateLayers(fisher, layers, unstructured(0.3)))) {
      expect(Math.abs(sparsity - 0.3)).toBeLessThan(0.01);
    }
  });

  test("takes the most from a weight of low rank, and from one that the output does not depend on", () => {
    const { weight, inputs } = white(32, 32);
    const repeated = layerOf(
      tabulate32(32, 32, (i, j) => at(weight, i % 4, j)),
      inputs,
    );
    const unused = layerOf(weight, inputs, { gradients: tabulate32(1, 32, () => 0) });
    const [full, low, none] = sparsitiesOf(
      allocateLayers(fisher, [layerOf(weight, inputs), repeated, unused], unstructured(0.7)),
    );
    expect(low).toBeGreaterThan(full + 0.4);
    expect(none).toBeCloseTo(0.99, 2);
  });

  test("has the least loss of all splits of its budget", () => {
    const measures = [Float64Array.of(0), Float64Array.of(1.5)];
    const modules = [shape(300, 10), shape(100, 10)];
    const loss = ([a, b]) => 3 * Math.exp(-8 * (1 - a)) + Math.exp(1.5 - 8 * (1 - b));
    const splits = Array.from({ length: 1000 }, (_, step) => [(2 - step / 1000) / 3, step / 1000]);
    const chosen = sparsitiesOf(allocateOver(fisher, modules, unstructured(0.5), { measures }));
    expect(loss(chosen)).toBeCloseTo(Math.min(...splits.map(loss)), 5);
  });

  test("meets any budget", () => {
    const member = fc.tuple(
      fc.integer({ min: 1, max: 40 }),
      fc.array(fc.integer({ min: -70, max: 30 }), { minLength: 1 }),
    );
    const targets = fc.constantFrom(unstructured(0), unstructured(0.5), unstructured(0.995), nm(2, 4));
    const property = fc.property(fc.array(member, { minLength: 1 }), targets, (members, target) => {
      const modules = members.map(([rows]) => shape(rows, 400));
      const measures = members.map(([, costs]) => Float64Array.from(costs));
      const given = allocateOver(fisher, modules, target, { measures });
      expect(given.every(({ sparsity }) => sparsity >= 0 && sparsity < 1)).toBe(true);
      if (target.pattern.kind === "nm") expect(overallSparsity(modules, given)).toBeGreaterThan(0.5 - 1e-9);
      else expect(overallSparsity(modules, given)).toBeCloseTo(target.sparsity, 9);
    });
    fc.assert(property, { seed: 1, numRuns: 60 });
  });
});

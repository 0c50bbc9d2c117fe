/** Finite differences, the oracle of every gradient. */
import { expect } from "vitest";
import { randomFloats } from "./backends.js";

const inner = (a, b) => a.reduce((sum, value, at) => sum + value * b[at], 0);

/**
 * Compares `gradient` with central differences of `loss`, which reads `values`: along the gradient itself, which
 * shows a wrong scale, and along random directions, which show a missing part.
 */
export async function expectGradient(values, gradient, loss, { step = 0.02, tolerance = 0.01, label = "" } = {}) {
  const start = values.slice();
  const size = Math.sqrt(inner(gradient, gradient));
  const directions = [...(size > 0 ? [gradient] : []), ...[1, 2].map((seed) => randomFloats(values.length, 70 + seed))];
  for (const direction of directions) {
    const length = Math.sqrt(inner(direction, direction));
    const at = async (distance) => {
      values.set(start.map((value, index) => value + (distance * direction[index]) / length));
      return await loss();
    };
    const slope = ((await at(step)) - (await at(-step))) / (2 * step);
    values.set(start);
    expect(Math.abs(slope - inner(gradient, direction) / length), label).toBeLessThan(tolerance * size + 1e-4);
  }
}

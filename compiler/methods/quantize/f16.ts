/** Stores each weight as the nearest float16. */
import { defineQuantizer } from "../method.js";
import { roundedToHalf } from "./half.js";

export const f16 = defineQuantizer({
  stage: "quantize",
  name: "f16",
  summary: "Stores weights as float16. Needs no data.",
  options: {},
  needs: () => [],
  cost: ({ rows, cols }) => 200 * rows * cols,
  storage: () => "f16",

  quantize({ module }, weight, mask) {
    const { rows, cols, data } = roundedToHalf(weight, module.name);
    return { rows, cols, values: data, mask, precision: { kind: "f16" } };
  },
});

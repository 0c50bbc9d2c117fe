/** Reading what a decomposer gives. */
import { layerOf, optionsOf } from "./layers.js";
import { at, naiveProduct, tabulate32 } from "./matrices.js";

/** One layer's two factors, and their product. */
export function factorsOf(method, layer, sparsity, given = {}) {
  const [[input, output]] = method.decompose([layer], sparsity, optionsOf(method, given));
  return { input, output, product: naiveProduct(output.weight, input.weight) };
}

export const squaredDistance = (a, b) => a.data.reduce((sum, value, index) => sum + (value - b.data[index]) ** 2, 0);
export const squaredNorm = (a) => a.data.reduce((sum, value) => sum + value ** 2, 0);
export const keptIn = ({ weight, mask }) => mask?.reduce((count, kept) => count + kept, 0) ?? weight.data.length;

/** The same outputs from inputs whose channels are scaled. */
export function rescaled({ weight, inputs }, gains) {
  return layerOf(
    tabulate32(weight.rows, weight.cols, (i, j) => at(weight, i, j) / gains[j]),
    tabulate32(inputs.rows, inputs.cols, (t, j) => at(inputs, t, j) * gains[j]),
  );
}

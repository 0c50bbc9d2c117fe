/** Plain-loop oracles for solvers that minimise (w' - w) A (w' - w)ᵀ in each row. */
import { at, naiveInverse, naiveProduct, tabulate } from "./matrices.js";

export const range = (length, start = 0) => Array.from({ length }, (_, index) => start + index);
export const sumOver = (items, term) => items.reduce((sum, item, index) => sum + term(item, index), 0);

export function ridgeFor(layer, damping) {
  const gram = layer.statistics.get("gram");
  return (damping * sumOver(range(gram.rows), (j) => at(gram, j, j))) / gram.rows;
}

/** factor * H + λI */
export function dampedGramOf(layer, damping, factor = 1) {
  const [gram, ridge] = [layer.statistics.get("gram"), ridgeFor(layer, damping)];
  return tabulate(gram.rows, gram.cols, (i, j) => factor * at(gram, i, j) + (i === j ? ridge : 0));
}

export const inverseOn = (matrix, set) =>
  naiveInverse(tabulate(set.length, set.length, (i, j) => at(matrix, set[i], set[j])));

/** By the normal equations on each row's kept set. */
export function leastSquares(weight, gram, mask) {
  const aim = naiveProduct(weight, gram);
  const rows = range(weight.rows).map((i) => {
    const kept = range(weight.cols).filter((j) => mask[i * weight.cols + j]);
    const inverse = inverseOn(gram, kept);
    return new Map(kept.map((j, b) => [j, sumOver(kept, (k, a) => at(aim, i, k) * at(inverse, a, b))]));
  });
  return tabulate(weight.rows, weight.cols, (i, j) => rows[i].get(j) ?? 0);
}

export function rowLosses(dense, gram, weight) {
  const change = tabulate(dense.rows, dense.cols, (i, j) => at(weight, i, j) - at(dense, i, j));
  const product = naiveProduct(change, gram);
  return range(dense.rows).map((i) => sumOver(range(dense.cols), (j) => at(product, i, j) * at(change, i, j)));
}

export const lossOf = (dense, gram, weight) => sumOver(rowLosses(dense, gram, weight), (loss) => loss);

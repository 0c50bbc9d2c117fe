/** Matrix products. A result is a new matrix unless `into` is given, and `into` must not overlap an input. */
import { blas } from "../../runtime/kernels/blas.js";
import { mirrorLower } from "./entrywise.js";
import { assertShape, type Floats, type Matrix, matrixOf, zerosLike } from "./matrix.js";

export interface ProductOptions<Data extends Floats> {
  readonly transposeA?: boolean;
  readonly transposeB?: boolean;
  /** Default 1. */
  readonly alpha?: number;
  /** What `into` is multiplied by before the product is added. Default 0. */
  readonly beta?: number;
  readonly into?: Matrix<Data>;
  /** Computes only the lower triangle, at half the cost, and leaves the rest of `into` alone. */
  readonly lowerOnly?: boolean;
}

/** alpha * op(a) op(b) + beta * into */
export function multiply<Data extends Floats>(
  a: Matrix<Data>,
  b: Matrix<Data>,
  options: ProductOptions<Data> = {},
): Matrix<Data> {
  const { transposeA = false, transposeB = false, alpha = 1, beta = 0, lowerOnly = false } = options;
  const [m, k] = transposeA ? [a.cols, a.rows] : [a.rows, a.cols];
  const n = transposeB ? b.rows : b.cols;
  const into = options.into ?? zerosLike(a, m, n);
  assertShape(b, transposeB ? n : k, transposeB ? k : n);
  assertShape(into, m, n);
  if (m === 0 || n === 0) return into;
  const [whole, lower] =
    a.data instanceof Float64Array ? [blas.gemm64, blas.gemmLower64] : [blas.gemm32, blas.gemmLower32];
  const [left, right, out] = [a.data, b.data, into.data] as never[];
  const gemm = lowerOnly ? lower : whole;
  gemm(transposeA, transposeB, m, n, k, alpha, left, a.stride, right, b.stride, beta, out, into.stride);
  return into;
}

/** a times a column vector, or aᵀ times it. */
export function multiplyVector<Data extends Floats>(a: Matrix<Data>, vector: Data, transpose = false): Data {
  return multiply(matrixOf(1, vector.length, vector), a, { transposeB: !transpose }).data;
}

/** aaᵀ, or aᵀa, with both triangles filled. */
export function gram<Data extends Floats>(
  a: Matrix<Data>,
  { transpose = false, alpha = 1 }: { readonly transpose?: boolean; readonly alpha?: number } = {},
): Matrix<Data> {
  return mirrorLower(multiply(a, a, { transposeA: transpose, transposeB: !transpose, alpha, lowerOnly: true }));
}

export function transposed<Data extends Floats>(a: Matrix<Data>): Matrix<Data> {
  const out = zerosLike(a, a.cols, a.rows);
  blas.transposeMatrix(a.data, a.rows, a.cols, a.stride, out.data, out.stride);
  return out;
}

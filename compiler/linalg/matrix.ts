export type Floats = Float32Array | Float64Array;

/** Row-major. Entry (i, j) is `data[i * stride + j]`; a view into a larger matrix has `stride > cols`. */
export interface Matrix<Data extends Floats = Float32Array> {
  readonly rows: number;
  readonly cols: number;
  readonly stride: number;
  readonly data: Data;
}

export type Matrix64 = Matrix<Float64Array>;

export function matrixOf<Data extends Floats>(rows: number, cols: number, data: Data): Matrix<Data> {
  return { rows, cols, stride: cols, data };
}

export function zeros(rows: number, cols: number): Matrix {
  return matrixOf(rows, cols, new Float32Array(rows * cols));
}

export function zeros64(rows: number, cols: number): Matrix64 {
  return matrixOf(rows, cols, new Float64Array(rows * cols));
}

/** A block that shares the matrix's storage. */
export function view<Data extends Floats>(
  matrix: Matrix<Data>,
  row: number,
  col: number,
  rows: number,
  cols: number,
): Matrix<Data> {
  const start = row * matrix.stride + col;
  const end = rows === 0 || cols === 0 ? start : start + (rows - 1) * matrix.stride + cols;
  return { rows, cols, stride: matrix.stride, data: matrix.data.subarray(start, end) as Data };
}

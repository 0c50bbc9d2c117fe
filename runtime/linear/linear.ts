export type FusedActivation = "none" | "relu" | "gelu" | "gelu-tanh" | "silu";

/** Applied in this order as results are stored: bias, activation, residual. */
export interface Epilogue {
  readonly bias?: Float32Array;
  readonly activation?: FusedActivation;
  /** Laid out like the output. */
  readonly residual?: Float32Array;
  /** Elements from one output row to the next, when the result is a slice of a wider tensor. Default: `rows`. */
  readonly outputStride?: number;
}

/** A constant [rows, cols] = [out, in] matrix, laid out for this CPU's kernels. */
export interface Linear {
  readonly rows: number;
  readonly cols: number;
  /** output[t, :] = epilogue(W · input[t, :]) for each of `tokens` contiguous input rows. */
  apply(input: Float32Array, tokens: number, output: Float32Array, epilogue?: Epilogue): void;
  /** output[t, :] = W[indices[t], :], for an embedding table. */
  lookup(indices: Int32Array, output: Float32Array): void;
  /** The kernel that `apply` uses for this many tokens, and why if it is not the stored format's own. */
  kernel(tokens: number): string;
}

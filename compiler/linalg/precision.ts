/** Trades the last digits of large float32 products for speed, in work that is noisy or that corrects itself. */
import type { blas, Gemm } from "../../runtime/kernels/blas.js";
import { activeBackend, type Backend, withBackend } from "../../runtime/kernels/define.js";
import { gemmCoarse, gemmLowerCoarse } from "../kernels/coarse.js";

/** `coarse` is good to between three and four digits. */
export type Precision = "exact" | "coarse";

/** Below this, rounding the operands takes the time that it saves. */
const leastSide = 192;

const isLarge = (m: number, n: number, k: number): boolean => Math.min(m, n, k) >= leastSide;

interface Coarsened extends Backend {
  readonly exact: Backend;
}

function coarsened(exact: Backend): Coarsened {
  const usual = exact.kernels as typeof blas;
  const bySize =
    (large: Gemm<Float32Array>, small: Gemm<Float32Array>): Gemm<Float32Array> =>
    (...args) =>
      (isLarge(args[2], args[3], args[4]) ? large : small)(...args);
  const gemmBatched: typeof blas.gemmBatched = (...args) => {
    const [flipA, flipB, m, n, k, alpha, a, aOffsets, b, bOffsets, c] = args;
    if (!isLarge(m, n, k)) return usual.gemmBatched(...args);
    for (const [item, offset] of aOffsets.entries()) {
      const [left, right, out] = [a.subarray(offset), b.subarray(bOffsets[item]), c.subarray(item * m * n)];
      gemmCoarse(flipA, flipB, m, n, k, alpha, left, flipA ? m : k, right, flipB ? k : n, 0, out, n);
    }
  };
  const [gemm32, gemmLower32] = [bySize(gemmCoarse, usual.gemm32), bySize(gemmLowerCoarse, usual.gemmLower32)];
  return { ...exact, kernels: { ...exact.kernels, gemm32, gemmLower32, gemmBatched }, exact };
}

/** Runs `work`, which is synchronous. Only `avx2` has been measured to gain, so the other kernels are always exact. */
export function withProducts<Result>(precision: Precision, work: () => Result): Result {
  const active: Backend & Partial<Coarsened> = activeBackend();
  const exact = active.exact ?? active;
  return withBackend(precision === "coarse" && exact.name === "avx2" ? coarsened(exact) : exact, work);
}

import type { Linear } from "../linear/linear.js";

/** Matrices one above the other, such as the Q, K and V of a fused projection. Each writes its own columns. */
export function stacked(parts: readonly Linear[]): Linear {
  if (parts.length === 1) return parts[0];
  const rows = parts.reduce((sum, part) => sum + part.rows, 0);
  return {
    rows,
    cols: parts[0].cols,
    apply(input, tokens, output, { bias, activation, residual, outputStride = rows } = {}) {
      let first = 0;
      for (const part of parts) {
        part.apply(input, tokens, output.subarray(first), {
          bias: bias?.subarray(first, first + part.rows),
          activation,
          residual: residual?.subarray(first),
          outputStride,
        });
        first += part.rows;
      }
    },
    lookup() {
      throw new Error("A stacked weight is never used as a table.");
    },
    kernel: (tokens) => [...new Set(parts.map((part) => part.kernel(tokens)))].join(" + "),
  };
}

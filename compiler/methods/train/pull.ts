/** The scalar side of AdamR's pull, which the compiler's optimizer and the TensorFlow.js one share. */

export const EPSILON = 1e-8;

export const defaultStrengths = { l2: 0.05, l1: 1e-4 } as const;
export type Penalty = keyof typeof defaultStrengths;

/** A limit that no float32 difference of weights reaches. */
const UNLIMITED = 1e38;

/** A weight moves towards its origin by `share` of their difference, and by at most `limit`. */
export function pullOf(penalty: Penalty, rate: number, meanSquare: number): { share: number; limit: number } {
  const size = rate / (Math.sqrt(meanSquare) + EPSILON);
  return penalty === "l2" ? { share: Math.min(size, 1), limit: UNLIMITED } : { share: 1, limit: size };
}

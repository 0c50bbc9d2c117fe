/**
 * The break-even rules: how a packed weight is held in memory, and which product serves a token count.
 * `bench/formats.ts` measures what they rest on.
 */

export type CellType = "f32" | "f16" | "int8" | "int4";
export type Product = "stream" | "tiled" | "sparse";

export interface Holding {
  readonly cells: CellType;
  /** Whether only the nonzeros are held, with a bitmask. */
  readonly sparse: boolean;
  /** Why a weight that is stored sparse is held dense. */
  readonly reason?: string;
}

export interface WeightFacts {
  /** The stored precision: 2 to 8 for integers, 16 or 32 for floats. */
  readonly bits: number;
  readonly zeroPoints: boolean;
  /** The share of nonzeros. Undefined when the weight is stored dense. */
  readonly density?: number;
}

/**
 * The densities up to which the bitmask kernels decode faster than dense cells. A mask costs a bit for each
 * weight, and expanding by it costs as much time as reading a few more. Sparse integers are held as int8.
 */
const decodingBreakEven: Readonly<Record<CellType, number>> = { f32: 0.85, f16: 0.8, int8: 0.7, int4: 0.2 };

export function chooseHolding({ bits, zeroPoints, density }: WeightFacts, backend: string): Holding {
  const cells = bits === 32 ? "f32" : bits === 16 ? "f16" : bits > 4 ? "int8" : "int4";
  if (density === undefined) return { cells, sparse: false };
  const dense = (reason: string): Holding => ({ cells, sparse: false, reason });
  if (backend === "portable") return dense("the portable kernels have no fast expansion");
  if (bits === 8 && zeroPoints) return dense("8-bit codes less their zero points do not fit in a byte");
  if (density > decodingBreakEven[cells]) {
    return dense(`a bitmask is slower above ${Math.round(100 * decodingBreakEven[cells])}% nonzeros`);
  }
  return { cells: cells === "int4" ? "int8" : cells, sparse: true };
}

/** Up to this many tokens, expanding a tile into memory costs more than it saves. */
const MOST_STREAMED_TOKENS = 4;

/** `density` is the share of nonzeros, however the weight is held. */
export function chooseProduct(cells: CellType, density: number, tokens: number): Product {
  if (tokens <= MOST_STREAMED_TOKENS) return "stream";
  // Both costs are for one weight, in units of a float multiply-add for one token.
  const integer = cells === "int8" || cells === "int4";
  const tiled = tokens * (integer ? 0.58 : 1.1);
  const sparse = 8 + Math.ceil(tokens / 64) * 64 * (0.1 + 1.25 * density);
  return sparse < tiled ? "sparse" : "tiled";
}

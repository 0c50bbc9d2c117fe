/**
 * The break-even rules: how a packed weight is held in memory, and which product serves a token count.
 * `bench/formats.ts` measures what they rest on.
 */

import type { Structure } from "../formats/weight.js";
import type { layoutCodes } from "../kernels/panels.js";

export type CellType = "f32" | "f16" | "int8" | "int4";
export type Product = "stream" | "tiled" | "sparse";

export interface Holding {
  readonly cells: CellType;
  readonly layout: keyof typeof layoutCodes;
  /** Why a weight that is stored sparse is held dense. */
  readonly reason?: string;
}

export interface WeightFacts {
  /** The stored precision: 2 to 8 for integers, 16 or 32 for floats. */
  readonly bits: number;
  readonly zeroPoints: boolean;
  /** The share of nonzeros. Undefined when the weight is stored dense. */
  readonly density?: number;
  readonly structure?: Structure;
  /** The columns in a run of window records. */
  readonly segment: number;
  /** The bytes for each weight that window records came to, once they have been made. */
  readonly recordBytes?: number;
}

/** The densities up to which a bitmask decodes faster than dense cells. Sparse integers are held as int8. */
const bitmaskBreakEven: Readonly<Record<CellType, number>> = { f32: 0.7, f16: 0.55, int8: 0.75, int4: 0.3 };

/** Bytes for each weight in window records, fitted to random masks. Short runs waste more at their ends. */
function windowBytes(density: number, segment: number): number {
  return 0.2 + 1.3 * density + 6 / segment;
}

/** Each run of records ends in a mispredicted branch, which costs as much time as reading this many bytes a row. */
const RUN_COST = 30;

export function chooseHolding(facts: WeightFacts, backend: string): Holding {
  const { bits, zeroPoints, density, structure, segment } = facts;
  const cells = bits === 32 ? "f32" : bits === 16 ? "f16" : bits > 4 ? "int8" : "int4";
  if (density === undefined) return { cells, layout: "dense" };
  const dense = (reason: string): Holding => ({ cells, layout: "dense", reason });
  if (backend === "portable") return dense("the portable kernels have no fast shuffle");
  if (bits === 8 && zeroPoints) return dense("8-bit codes less their zero points do not fit in a byte");
  const slower = dense(`the sparse kernel is slower at ${Math.round(100 * density)}% nonzeros`);
  if (bits > 8 || backend !== "avx2") {
    return density > bitmaskBreakEven[cells] ? slower : { cells: bits > 8 ? cells : "int8", layout: "bitmask" };
  }
  // AVX2 cannot expand bytes by a mask as fast as it reads them. Records are bound by memory, so size decides.
  if (cells === "int8" && structure?.kind === "nm" && structure.n === 2 && structure.m === 4) {
    return { cells, layout: "pairs" };
  }
  const denseBytes = cells === "int8" ? 1 : 0.5;
  const cost = (facts.recordBytes ?? windowBytes(density, segment)) + RUN_COST / segment;
  if (cost < 0.95 * denseBytes) return { cells: "int8", layout: "windows" };
  return facts.recordBytes === undefined ? slower : dense("its rows are too uneven for the sparse kernel");
}

/**
 * The product with the least estimated time. Times are for one weight, in units of what the dense float layer
 * takes for one token. `density` is the share of nonzeros, however the weight is held.
 */
export function chooseProduct({ cells, layout }: Holding, density: number, tokens: number): Product {
  const integer = cells === "int8" || cells === "int4";
  const records = layout === "pairs" ? 0.6 : layout === "windows" ? windowBytes(density, 1024) : 0;
  const multiply = integer ? 0.6 : 1.05;
  // Streaming expands the cells again for every four tokens. Tiles are expanded once, but records slowly.
  const expand = layout !== "bitmask" ? 0.4 : integer ? 1 : 5;
  const expandOnce = 4 + expand + 16 * records;
  const stream = records ? 1.35 * records * tokens : Math.ceil(tokens / 4) * expand + 1.03 * multiply * tokens;
  const tiled = expandOnce + multiply * tokens;
  // A tile of under 64 tokens waits on its own sums, and takes nearly as long as a full one.
  const sparse = expandOnce + 8 + Math.max(tokens, 56) * (0.13 + 1.45 * density);
  if (stream <= Math.min(tiled, sparse) || tokens <= 4) return "stream";
  return sparse < tiled ? "sparse" : "tiled";
}

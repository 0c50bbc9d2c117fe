/** Seeded weights that lie exactly on their precision, so that packing must give them back unchanged. */
import { randomFloats } from "./backends.js";

function randomMask(rows, cols, structure, density, seed) {
  const draws = randomFloats(rows * cols, seed + 1);
  return Uint8Array.from(draws, (draw, at) => {
    if (structure?.kind === "nm") {
      const group = draws.subarray(at - (at % structure.m)).subarray(0, structure.m);
      return Number(group.filter((other) => other > draw).length < structure.n);
    }
    const [row, col] = [Math.floor(at / cols), at % cols];
    const corner = (row - (row % (structure?.rows ?? 1))) * cols + col - (col % (structure?.cols ?? 1));
    return Number((draws[corner] + 1) / 2 < density);
  });
}

/** `precision` is "f32", "f16" or `{ bits, groupSize?, zeros?, outliers?, wideScales? }`. */
export function randomWeight({ rows, cols, precision, density = 1, structure = undefined, seed = 1 }) {
  const mask = density < 1 || structure ? randomMask(rows, cols, structure, density, seed) : undefined;
  const draws = randomFloats(rows * cols, seed);
  const half = (draw) => Math.round(draw * 1024) / 1024 + 0;
  const weight = (values, grid) => {
    const kept = mask ? values.map((value, at) => (mask[at] ? value : 0)) : values;
    return { rows, cols, values: kept, mask, structure, precision: grid };
  };
  if (typeof precision === "string") return weight(precision === "f16" ? draws.map(half) : draws, { kind: precision });

  const { bits, groupSize = cols, wideScales = false } = precision;
  const groups = Math.ceil(cols / groupSize);
  const limit = 2 ** (bits - 1);
  const scales = randomFloats(rows * groups, seed + 2).map(
    (draw) => (2 + (wideScales ? draw : half(draw / 4) * 4)) / limit / 2,
  );
  const zeros = precision.zeros
    ? Int8Array.from(randomFloats(rows * groups, seed + 3), (draw) => Math.floor(draw * limit))
    : undefined;
  const columns = precision.outliers?.filter((col) => col < cols) ?? [];
  const values = draws.map((draw, at) => {
    const group = Math.floor(at / cols) * groups + Math.floor((at % cols) / groupSize);
    if (columns.includes(at % cols)) return 4 * half(draw);
    return scales[group] * (Math.floor(draw * limit) - (zeros?.[group] ?? 0));
  });
  const outliers = columns.length > 0 ? Int32Array.from(columns) : undefined;
  return weight(values, { kind: "int", bits, groupSize, scales, zeros, outliers });
}

export const precisions = [
  "f32",
  "f16",
  { bits: 8 },
  { bits: 8, groupSize: 32, zeros: true, outliers: [0, 17] },
  { bits: 7, zeros: true, wideScales: true },
  { bits: 6, groupSize: 48 },
  { bits: 5, groupSize: 160, outliers: [3] },
  { bits: 4 },
  { bits: 4, groupSize: 16, zeros: true, outliers: [1, 2, 40] },
  { bits: 3, groupSize: 128, zeros: true },
  { bits: 2, groupSize: 32 },
];

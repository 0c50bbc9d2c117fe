/**
 * Sparse 8-bit codes for CPUs that shuffle bytes quickly but cannot expand them by a mask.
 * Each strip of 8 rows has a run of records for each segment of columns. A record holds 32 codes, four for each
 * row, and the place of each one's input; an unused slot holds zero.
 * - `windows`: 16 bytes of 4-bit places (low nibbles for the first four rows) in a window of 16 columns, then
 *   two bytes that say how far the window of each four rows has advanced.
 * - `pairs`, for 2:4: 8 bytes of 2-bit places. A record covers the next 8 columns.
 */
import { defineKernels } from "./define.js";

const STRIP_ROWS = 8;

export function recordBytes(pairs: boolean): number {
  return pairs ? 40 : 50;
}

/** The columns that share an input scale: at most 1024, and never across a group of weights. */
export function segmentLength(cols: number, groupSize: number): number {
  let length = 1024;
  while (groupSize < cols && groupSize % length !== 0) length -= 16;
  return length;
}

export function runCount(rows: number, cols: number, length: number): number {
  return 2 * Math.ceil(rows / 16) * Math.ceil(cols / length);
}

/** Calls `visit` for each nonzero of one run, with its row in the strip and its column in the segment. */
export function eachSlot(records: Int8Array, pairs: boolean, visit: (row: number, col: number, code: number) => void) {
  const windows = [0, 0];
  for (let step = 0; step * recordBytes(pairs) < records.length; step++) {
    const record = records.subarray(step * recordBytes(pairs));
    for (let slot = 0; slot < 32; slot++) {
      const half = slot >> 4;
      if (!pairs && slot % 16 === 0) windows[half] += record[48 + half] & 255;
      const col = pairs
        ? 8 * step + 2 * (slot & 2) + ((record[32 + (slot % 8)] >> (2 * (slot >> 3))) & 3)
        : windows[half] + ((record[32 + (slot % 16)] >> (4 * half)) & 15);
      if (record[slot] !== 0) visit(slot >> 2, col, record[slot]);
    }
  }
}

function pairRecords(strip: Int8Array[], width: number): Int8Array[] {
  const records = Array.from({ length: Math.ceil(width / 8) }, () => new Int8Array(recordBytes(true)));
  for (const [row, codes] of strip.entries()) {
    for (const [col, code] of codes.entries()) {
      if (code === 0) continue;
      const earlier = codes.subarray(col - (col % 4), col).filter(Boolean).length;
      if (earlier > 1) throw new RangeError("more than two of four codes are nonzero");
      const slot = 4 * row + (col & 4) / 2 + earlier;
      records[col >> 3][slot] = code;
      records[col >> 3][32 + (slot % 8)] |= (col % 4) << (2 * (slot >> 3));
    }
  }
  return records;
}

/** Each window starts at the earliest nonzero not yet placed, and each row places up to four that it holds. */
function windowRecords(strip: Int8Array[]): Int8Array[] {
  const records: Int8Array[] = [];
  for (const half of [0, 1]) {
    const rows = strip.slice(4 * half, 4 * half + 4);
    const waiting = rows.map((codes) => [...codes.keys()].filter((col) => codes[col] !== 0));
    for (let step = 0, window = 0; waiting.some((columns) => columns.length > 0); step++) {
      records[step] ??= new Int8Array(recordBytes(false));
      const advance = Math.min(255, ...waiting.flatMap((columns) => columns.slice(0, 1)).map((col) => col - window));
      records[step][48 + half] = advance;
      window += advance;
      for (const [row, columns] of waiting.entries()) {
        for (let slot = 4 * row; slot < 4 * row + 4 && columns[0] < window + 16; slot++) {
          const col = columns.shift() as number;
          records[step][16 * half + slot] = rows[row][col];
          records[step][32 + slot] |= (col - window) << (4 * half);
        }
      }
    }
  }
  return records;
}

type Source = [codes: Int8Array, rows: number, cols: number, length: number, pairs: boolean];

function allRuns(...[codes, rows, cols, length, pairs]: Source): Int8Array[][] {
  const segments = Math.ceil(cols / length);
  return Array.from({ length: runCount(rows, cols, length) }, (_, run) => {
    const first = (run % segments) * length;
    const width = Math.min(length, cols - first);
    const strip = Array.from({ length: STRIP_ROWS }, (_, row) =>
      codes.subarray((Math.floor(run / segments) * STRIP_ROWS + row) * cols + first).subarray(0, width),
    );
    return pairs ? pairRecords(strip, width) : windowRecords(strip);
  });
}

export const windowKernels = defineKernels({
  /** Fills `starts` with each run's first record and then their total, which it returns. */
  countRecords(...[codes, rows, cols, length, pairs, starts]: [...Source, starts: Uint32Array]): number {
    const runs = allRuns(codes, rows, cols, length, pairs);
    for (const [run, records] of runs.entries()) starts[run + 1] = starts[run] + records.length;
    return starts[runs.length];
  },

  /** `values` starts as zeros. */
  packRecords(
    ...[codes, rows, cols, length, pairs, starts, values]: [...Source, starts: Uint32Array, values: Int8Array]
  ) {
    for (const [run, records] of allRuns(codes, rows, cols, length, pairs).entries()) {
      for (const [step, record] of records.entries()) values.set(record, (starts[run] + step) * record.length);
    }
  },
});

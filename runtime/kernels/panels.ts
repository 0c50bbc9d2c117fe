/**
 * Products with a compressed matrix laid out in panels of 16 rows, so that a vector lane is an output and no sum
 * crosses lanes. Columns are padded to a multiple of 16. A panel's cells run column by column, 16 rows each;
 * integers keep 32 bits of a row together, with even columns in the low 16 bits and odd ones in the high.
 * A bitmask matrix stores only its nonzero cells, and a bit for every cell. windows.ts has the other two layouts.
 */
import { type EpilogueArguments, epilogueStore } from "./activation.js";
import { halfValue } from "./convert.js";
import { defineKernels } from "./define.js";
import type { Elements } from "./packing.js";
import { eachSlot, recordBytes, segmentLength } from "./windows.js";

export const PANEL_ROWS = 16;
/** Unused elements after a bitmask's values, which vector loads may touch. */
export const TRAILING_SLACK = 16 * 128 + 64;

export const layoutCodes = { dense: 0, bitmask: 1, windows: 2, pairs: 3 } as const;

/** Int8Array holds codes; Uint8Array 4-bit codes plus 8, two to a byte; Uint16Array float16; Float32Array floats. */
export type Cells = Elements | Uint8Array;

export type PanelArguments = [
  rows: number,
  cols: number,
  groupSize: number,
  values: Cells,
  masks: Uint8Array | undefined,
  /** Where each panel of a bitmask, or each run of records, begins in `values`. */
  starts: Uint32Array | undefined,
  /** Scales, zero points and outlier values are [panel, group or column, 16]. */
  scales: Float32Array | undefined,
  zeros: Int8Array | undefined,
  outliers: Int32Array | undefined,
  outlierValues: Uint16Array | undefined,
  layout: number,
];

type ProductArguments = [
  ...PanelArguments,
  input: Float32Array,
  tokens: number,
  output: Float32Array,
  ...EpilogueArguments,
];

export function padded(size: number): number {
  return Math.ceil(size / 16) * 16;
}

/** Calls `visit` for each cell of a panel, in order, with its row in the panel and its column. */
function eachCell(values: Cells, cols: number, visit: (cell: number, row: number, col: number) => void): void {
  const together = values instanceof Uint8Array ? 8 : values instanceof Int8Array ? 4 : 1;
  const half = Math.ceil(together / 2);
  for (let cell = 0; cell < PANEL_ROWS * padded(cols); cell++) {
    const field = cell % together;
    const first = Math.floor(cell / (PANEL_ROWS * together)) * together;
    visit(cell, Math.floor(cell / together) % PANEL_ROWS, first + 2 * (field % half) + Math.floor(field / half));
  }
}

/** Calls `visit` with the row in the panel, the column and the stored number of each cell that is held. */
function eachHeld(matrix: PanelArguments, panel: number, visit: (row: number, col: number, held: number) => void) {
  const [, cols, groupSize, values, masks, starts, , , , , layout] = matrix;
  if (starts && !masks) {
    const pairs = layout === layoutCodes.pairs;
    const length = segmentLength(cols, groupSize);
    const segments = Math.ceil(cols / length);
    for (let run = 0; run < 2 * segments; run++) {
      const [begin, end] = starts.subarray(2 * panel * segments + run);
      const records = values.subarray(begin * recordBytes(pairs), end * recordBytes(pairs)) as Int8Array;
      eachSlot(records, pairs, (row, col, code) =>
        visit(row + (run < segments ? 0 : 8), (run % segments) * length + col, code),
      );
    }
    return;
  }
  const first = panel * PANEL_ROWS * padded(cols);
  let next = starts?.[panel] ?? first;
  eachCell(values, cols, (cell, row, col) => {
    if (masks && !((masks[first / 8 + (cell >> 3)] >> (cell % 8)) & 1)) return;
    const at = next++;
    const held = values instanceof Uint8Array ? ((values[at >> 1] >> (4 * (at & 1))) & 15) - 8 : values[at];
    if (col < cols) visit(row, col, values instanceof Uint16Array ? halfValue(held) : held);
  });
}

/** One panel's weights as [16, cols]. */
function panelWeights(matrix: PanelArguments, panel: number): Float32Array {
  const [, cols, groupSize, , , , scales, zeros, outliers, outlierValues] = matrix;
  const weights = new Float32Array(PANEL_ROWS * cols);
  eachHeld(matrix, panel, (row, col, held) => {
    const group = (panel * Math.ceil(cols / groupSize) + Math.floor(col / groupSize)) * PANEL_ROWS + row;
    weights[row * cols + col] = scales ? scales[group] * (held - (zeros?.[group] ?? 0)) : held;
  });
  outliers?.forEach((col, index) => {
    const column = (outlierValues as Uint16Array).subarray((panel * outliers.length + index) * PANEL_ROWS);
    for (let row = 0; row < PANEL_ROWS; row++) weights[row * cols + col] = halfValue(column[row]);
  });
  return weights;
}

/** The one definition of all the products. Fast forms may round inputs to 16 bits when the cells are integers. */
function product(...args: ProductArguments): void {
  const [rows, cols, , , , , , , , , , input, tokens, output, ...epilogue] = args;
  const store = epilogueStore(output, ...epilogue);
  for (let first = 0; first < rows; first += PANEL_ROWS) {
    const weights = panelWeights(args.slice(0, 11) as PanelArguments, first / PANEL_ROWS);
    for (let token = 0; token < tokens; token++) {
      for (let row = 0; row < Math.min(PANEL_ROWS, rows - first); row++) {
        let sum = 0;
        for (let col = 0; col < cols; col++) sum += weights[row * cols + col] * input[token * cols + col];
        store(token, first + row, sum);
      }
    }
  }
}

export const panelKernels = defineKernels({
  /** [rows, cols] to [panel, cols, 16]. */
  interleavePanels(source: Elements, rows: number, cols: number, target: Elements): void {
    for (let row = 0; row < rows; row++) {
      const first = (row - (row % PANEL_ROWS)) * cols + (row % PANEL_ROWS);
      for (let col = 0; col < cols; col++) target[first + col * PANEL_ROWS] = source[row * cols + col];
    }
  },

  /** Fills `starts`, which has one entry more than there are panels. Returns the number of nonzero elements. */
  countPanels(elements: Elements, rows: number, cols: number, starts: Uint32Array): number {
    let count = 0;
    for (let at = 0; at < rows * cols; at++) {
      if (!Object.is(elements[at], 0)) count++;
      starts[Math.floor(at / (PANEL_ROWS * cols)) + 1] = count;
    }
    return count;
  },

  /** `values` and `masks` start as zeros. */
  packPanels(elements: Elements, rows: number, cols: number, values: Cells, masks?: Uint8Array, starts?: Uint32Array) {
    for (let panel = 0; panel * PANEL_ROWS < rows; panel++) {
      const first = panel * PANEL_ROWS * padded(cols);
      let next = starts?.[panel] ?? first;
      eachCell(values, cols, (cell, rowInPanel, col) => {
        const row = panel * PANEL_ROWS + rowInPanel;
        const value = row < rows && col < cols ? elements[row * cols + col] : 0;
        if (masks && Object.is(value, 0)) return;
        if (masks) masks[first / 8 + (cell >> 3)] |= 1 << (cell % 8);
        if (values instanceof Uint8Array) values[next >> 1] |= (value + 8) << (4 * (next & 1));
        else values[next] = value;
        next++;
      });
    }
  },

  panelLookup(...args: [...PanelArguments, indices: Int32Array, output: Float32Array]): void {
    const [rows, cols, , , , , , , , , , indices, output] = args;
    for (const [token, row] of indices.entries()) {
      if (row < 0 || row >= rows) throw new RangeError("a row index is out of range");
      const weights = panelWeights(args.slice(0, 11) as PanelArguments, Math.floor(row / PANEL_ROWS));
      output.set(weights.subarray((row % PANEL_ROWS) * cols).subarray(0, cols), token * cols);
    }
  },

  /** For a few tokens: cells go from memory straight to the multipliers. */
  panelStreamProduct: product,
  /** For many tokens: cells are expanded a tile at a time for a dense microkernel. */
  panelTiledProduct: product,
  /** For many tokens and few nonzeros: each is multiplied by a run of tokens, and zeros cost nothing. */
  panelSparseProduct: product,
});

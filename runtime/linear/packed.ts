/** A packed weight as a linear layer. One copy, in panels, serves decoding, prompts and lookups. */
import { type DecodedWeight, decodePacked } from "../formats/decode.js";
import type { ActivationMode, PackedWeight } from "../formats/weight.js";
import { epilogueArguments } from "../kernels/activation.js";
import { activeBackend } from "../kernels/define.js";
import { alignedArray } from "../kernels/memory.js";
import { type Elements, packing } from "../kernels/packing.js";
import {
  type Cells,
  layoutCodes,
  PANEL_ROWS,
  type PanelArguments,
  padded,
  panelKernels,
  TRAILING_SLACK,
} from "../kernels/panels.js";
import { recordBytes, runCount, segmentLength, windowKernels } from "../kernels/windows.js";
import { prepareDense } from "./dense.js";
import type { Linear } from "./linear.js";
import { chooseHolding, chooseProduct, type Holding, type Product } from "./packed-choice.js";

const cellArrays = { f32: Float32Array, f16: Uint16Array, int8: Int8Array, int4: Uint8Array } as const;

export const products = {
  stream: panelKernels.panelStreamProduct,
  tiled: panelKernels.panelTiledProduct,
  sparse: panelKernels.panelSparseProduct,
} as const satisfies Record<Product, unknown>;

const productNames = { stream: "matrix-vector", tiled: "tiled matrix-matrix", sparse: "sparse matrix-matrix" } as const;

function interleaved<Data extends Elements>(source: Data | undefined, rows: number): Data | undefined {
  if (source === undefined) return undefined;
  const cols = source.length / rows;
  const target = alignedArray(source.constructor as Float32ArrayConstructor, padded(rows) * cols) as Elements as Data;
  panelKernels.interleavePanels(source, rows, cols, target);
  return target;
}

type Held = [values: Cells, masks?: Uint8Array, starts?: Uint32Array];

function holdRecords(codes: Int8Array, rows: number, cols: number, groupSize: number, pairs: boolean): Held {
  const length = segmentLength(cols, groupSize);
  const starts = new Uint32Array(runCount(rows, cols, length) + 1);
  const count = windowKernels.countRecords(codes, rows, cols, length, pairs, starts);
  const values = alignedArray(Int8Array, count * recordBytes(pairs));
  windowKernels.packRecords(codes, rows, cols, length, pairs, starts, values);
  return [values, undefined, starts];
}

function holdCells(elements: Elements, rows: number, cols: number, { cells, layout }: Holding): Held {
  const count = padded(rows) * padded(cols);
  const starts = layout === "bitmask" ? new Uint32Array(padded(rows) / PANEL_ROWS + 1) : undefined;
  const masks = starts && alignedArray(Uint8Array, count / 8);
  const dense = cells === "int4" ? count / 2 : count;
  const length = starts ? panelKernels.countPanels(elements, rows, cols, starts) + TRAILING_SLACK : dense;
  const values = alignedArray<Cells>(cellArrays[cells], length);
  panelKernels.packPanels(elements, rows, cols, values, masks, starts);
  return [values, masks, starts];
}

/** Lays a weight out for the panel kernels. It may overwrite codes of under 8 bits in `weight.elements`. */
export function toPanels(weight: DecodedWeight, holding: Holding): PanelArguments {
  const { rows, cols, precision, elements } = weight;
  const grid = precision.kind === "int" ? precision : undefined;
  let zeros = grid?.zeros;
  // Codes of under 8 bits leave room in a byte to subtract the zero points once and for all.
  if (grid && zeros && grid.bits < 8 && holding.cells === "int8") {
    packing.centerCodes(elements as Int8Array, rows, cols, grid.groupSize, zeros, elements as Int8Array);
    zeros = undefined;
  }
  const groupSize = Math.min(grid?.groupSize ?? cols, cols);
  const [values, masks, starts] =
    holding.layout === "windows" || holding.layout === "pairs"
      ? holdRecords(elements as Int8Array, rows, cols, groupSize, holding.layout === "pairs")
      : holdCells(elements, rows, cols, holding);
  return [
    rows,
    cols,
    groupSize,
    values,
    masks,
    starts,
    interleaved(grid?.scales, rows),
    interleaved(zeros, rows),
    grid?.outliers,
    interleaved(weight.outlierValues, rows),
    layoutCodes[holding.layout],
  ];
}

function describe({ cells, layout, reason }: Holding, product: Product): string {
  const name = `${layout === "pairs" ? "2:4" : layout} ${cells} ${productNames[product]}`;
  return reason ? `${name} (repacked dense: ${reason})` : name;
}

/** Its own function, so that the layer holds on to the panels and to nothing that they were made from. */
function panelLinear(matrix: PanelArguments, holding: Holding, density: number): Linear {
  const [rows, cols] = matrix;
  const product = (tokens: number): Product => chooseProduct(holding, density, tokens);
  return {
    rows,
    cols,
    apply: (input, tokens, output, epilogue) =>
      products[product(tokens)](...matrix, input, tokens, output, ...epilogueArguments(rows, epilogue)),
    lookup: (indices, output) => panelKernels.panelLookup(...matrix, indices, output),
    kernel: (tokens) => describe(holding, product(tokens)),
  };
}

/**
 * Repacks a weight for the active backend, keeping none of its tensors. `apply` does not zero activations:
 * that is an operator of its own. Inputs keep 16 bits whatever the mode allows.
 */
export function preparePacked(packed: PackedWeight, _mode?: ActivationMode): Linear {
  const weight = decodePacked(packed);
  const { rows, cols, precision, elements } = weight;
  const density = weight.bitmask && packed.attributes.kept / (rows * cols);
  if (precision.kind === "f32" && density === undefined)
    return prepareDense(elements as Float32Array, rows, cols, false);
  const grid = precision.kind === "int" ? precision : undefined;
  const facts = {
    bits: grid?.bits ?? 8 * elements.BYTES_PER_ELEMENT,
    zeroPoints: grid?.zeros !== undefined,
    segment: Math.min(segmentLength(cols, grid?.groupSize ?? cols), cols),
    density,
    structure: weight.structure,
  };
  const holding = chooseHolding(facts, activeBackend().name);
  const matrix = toPanels(weight, holding);
  // Rows that differ much in their counts pad each other out, which only the records themselves show.
  const checked = chooseHolding({ ...facts, recordBytes: matrix[3].byteLength / (rows * cols) }, activeBackend().name);
  if (holding.layout !== "windows" || checked.layout === "windows") return panelLinear(matrix, holding, density ?? 1);
  return panelLinear(toPanels(decodePacked(packed), checked), checked, density ?? 1);
}

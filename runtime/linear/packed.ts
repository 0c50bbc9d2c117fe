/** A packed weight as a linear layer. One copy, in panels, serves decoding, prompts and lookups. */
import { type DecodedWeight, decodePacked } from "../formats/decode.js";
import type { ActivationMode, PackedWeight } from "../formats/weight.js";
import { epilogueArguments } from "../kernels/activation.js";
import { activeBackend } from "../kernels/define.js";
import { alignedArray } from "../kernels/memory.js";
import { type Elements, packing } from "../kernels/packing.js";
import { type Cells, PANEL_ROWS, type PanelArguments, padded, panelKernels, slack } from "../kernels/panels.js";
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
  const cells = padded(rows) * padded(cols);
  let length = holding.cells === "int4" ? cells / 2 : cells;
  const starts = holding.sparse ? new Uint32Array(padded(rows) / PANEL_ROWS + 1) : undefined;
  const masks = holding.sparse ? alignedArray(Uint8Array, cells / 8 + slack.masks) : undefined;
  if (starts) length = slack.leading + panelKernels.countPanels(elements, rows, cols, starts) + slack.trailing;
  const values = alignedArray<Cells>(cellArrays[holding.cells], length);
  panelKernels.packPanels(elements, rows, cols, values, masks, starts);
  return [
    rows,
    cols,
    Math.min(grid?.groupSize ?? cols, cols),
    values,
    masks,
    starts,
    interleaved(grid?.scales, rows),
    interleaved(zeros, rows),
    grid?.outliers,
    interleaved(weight.outlierValues, rows),
  ];
}

function describe({ cells, sparse, reason }: Holding, product: Product): string {
  const name = `${sparse ? "bitmask" : "dense"} ${cells} ${productNames[product]}`;
  return reason ? `${name} (repacked dense: ${reason})` : name;
}

/** Its own function, so that the layer holds on to the panels and to nothing that they were made from. */
function panelLinear(matrix: PanelArguments, holding: Holding, density: number): Linear {
  const [rows, cols] = matrix;
  const product = (tokens: number): Product => chooseProduct(holding.cells, density, tokens);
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
  const bits = precision.kind === "int" ? precision.bits : 8 * elements.BYTES_PER_ELEMENT;
  const zeroPoints = precision.kind === "int" && precision.zeros !== undefined;
  const holding = chooseHolding({ bits, zeroPoints, density }, activeBackend().name);
  return panelLinear(toPanels(weight, holding), holding, density ?? 1);
}

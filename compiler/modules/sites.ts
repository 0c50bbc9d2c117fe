/** Finds the nodes that apply a constant matrix. */
import { readActivationMode } from "../../runtime/formats/operators.js";
import { readChoice, readInt, readInts } from "../../runtime/onnx/attributes.js";
import { elementCount } from "../../runtime/value.js";
import { sumOf } from "../collections.js";
import { type Constant, floatConstant, isAdded, type Leaf, swapLastTwo } from "./constants.js";
import { type Dataflow, flag, type Step } from "./dataflow.js";
import { readExpanded } from "./expanded.js";
import { type Convolution, factorSize, type Module } from "./module.js";
import { type Part, productName, range, type Site } from "./site.js";

/** One way in which an operator may hold a weight. */
interface Reading {
  readonly kind: Site["kind"];
  readonly operand: number;
  readonly input: number;
  readonly bias?: number;
  readonly transposed?: boolean;
  readonly transposedInput?: boolean;
}

function products(step: Step, bias?: number): Reading[] {
  const [first, second] = [flag(step, "transA"), flag(step, "transB")];
  return [
    { kind: "linear", operand: 1, input: 0, bias, transposed: !second, transposedInput: first },
    { kind: "linear", operand: 0, input: 1, bias, transposed: first, transposedInput: !second },
  ];
}

function looksUpRows({ node, inputs }: Step): boolean {
  const picksOneRow = inputs[1]?.tensor?.dims.length === 0;
  return [0, -2].includes(readInt(node, "axis", 0)) && !picksOneRow;
}

const readings = new Map<string, (step: Step) => Reading[]>([
  ["MatMul", (step) => products(step)],
  ["Gemm", (step) => products(step, 2)],
  [
    "com.microsoft.FusedMatMul",
    (step) => (flag(step, "transBatchA") || flag(step, "transBatchB") ? [] : products(step)),
  ],
  ["Conv", () => [{ kind: "conv", operand: 1, input: 0, bias: 2 }]],
  ["Gather", (step) => (looksUpRows(step) ? [{ kind: "embedding", operand: 0, input: 1 }] : [])],
  ["com.microsoft.Attention", () => [{ kind: "linear", operand: 1, input: 0, bias: 2, transposed: true }]],
  [
    "com.microsoft.EmbedLayerNormalization",
    () => [
      { kind: "embedding", operand: 2, input: 0 },
      { kind: "embedding", operand: 3, input: 8 },
      { kind: "embedding", operand: 4, input: 1 },
    ],
  ],
]);

export const mayHoldWeight = (op: string): boolean => readings.has(op);

function convolutionOf({ node }: Step, dims: readonly number[]): Convolution {
  const kernel = dims.slice(2);
  const ones = kernel.map(() => 1);
  return {
    kernel,
    strides: readInts(node, "strides", ones),
    dilations: readInts(node, "dilations", ones),
    pads: readInts(node, "pads", new Array<number>(2 * kernel.length).fill(0)),
    autoPad: readChoice(node, "auto_pad", ["NOTSET", "SAME_UPPER", "SAME_LOWER", "VALID"]),
    groups: readInt(node, "group", 1),
  };
}

function partOf(leaf: Leaf, transposed: boolean, cols: number, start: number): Part | undefined {
  const { name, tensor, packed } = leaf;
  const flipped = leaf.swapped !== transposed;
  if (packed) {
    const factor = flipped ? { weight: packed, transposed: true } : { weight: packed };
    const size = factorSize(factor);
    return size.cols === cols ? { rows: range(size.rows, start), factors: [factor] } : undefined;
  }
  const rows = elementCount(tensor.dims) / cols;
  return { rows: range(rows, start), dense: { name, tensor, transposed: flipped, rows, cols }, factors: [] };
}

/** Whether the shape makes sense for the kind. Columns of one are the frequencies of a rotary embedding. */
function fits({ kind }: Reading, dims: readonly number[], { leaves }: Constant): boolean {
  if (kind === "conv") return dims.length >= 3 && !leaves[0].swapped;
  return kind === "embedding" ? dims.length === 2 : dims.length === 2 || (dims.length > 0 && dims.at(-1) !== 1);
}

function readSite(step: Step, reading: Reading): Site | undefined {
  const { kind, operand, transposedInput = false } = reading;
  const constant = floatConstant(step.inputs[operand]);
  if (!constant) return undefined;
  const transposed = (reading.transposed ?? false) && constant.dims.length > 1;
  const dims = transposed ? swapLastTwo(constant.dims) : constant.dims;
  if (!fits(reading, dims, constant) || (constant.axis ?? Number(transposed)) !== Number(transposed)) return undefined;
  const cols = elementCount(kind === "conv" ? dims.slice(1) : dims.slice(-1));
  let input = step.inputs[reading.input];
  const activations = input?.producer && readActivationMode(input.producer.node);
  if (activations) input = input?.producer?.inputs[0];
  if (!input && kind !== "embedding") return undefined;

  const parts: Part[] = [];
  const rowCount = (): number => sumOf(parts, (part) => part.rows.length);
  for (const leaf of constant.leaves) {
    const part = partOf(leaf, transposed, cols, rowCount());
    if (!part) return undefined;
    parts.push({ ...part, activations });
  }
  return {
    step,
    operand,
    key: productName(step, operand),
    kind,
    input,
    transposedInput,
    output: step.outputs[0],
    type: constant.type,
    dims,
    transposed,
    rows: rowCount(),
    cols,
    parts,
    convolution: kind === "conv" ? convolutionOf(step, dims) : undefined,
    bias: reading.bias === undefined ? undefined : step.inputs[reading.bias],
    expanded: false,
  };
}

function sitesAt(step: Step): Site[] {
  const found = (readings.get(step.op)?.(step) ?? []).flatMap((reading) => readSite(step, reading) ?? []);
  // Of two constants in a product, the second is the weight.
  return found[0]?.kind === "linear" ? found.slice(0, 1) : found;
}

/** In running order. */
export function findSites({ steps }: Dataflow): Site[] {
  return steps.flatMap((step) => {
    if (isAdded(step.outputs[0].name)) return [];
    return readExpanded(step, (inner) => sitesAt(inner)[0]) ?? sitesAt(step);
  });
}

/** Those of `sites` that apply the module. */
export function sitesOf(module: Module, sites: readonly Site[]): Site[] {
  const applies = (site: Site): boolean =>
    module.placement?.sites.some(({ key, tensor }) => key === site.key && tensor === site.parts[0].dense?.tensor) ??
    false;
  return sites.filter(applies);
}

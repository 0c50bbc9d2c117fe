/** Layers that hold weights, and activations. `name` is the layer's path in the checkpoint. */
import { floatAttribute } from "../../../runtime/onnx/build.js";
import type { Network } from "./network.js";
import type { Settings } from "./settings.js";

export interface LinearOptions {
  /** The bias tensor, when it is not `name.bias`, or false for none. */
  readonly bias?: string | false;
  /** The weight tensor, when it is not `name.weight`. */
  readonly weight?: string;
  /** The weight is saved as [inputs, outputs], as GPT-2's are. */
  readonly inputsFirst?: boolean;
}

export function linear(
  network: Network,
  name: string,
  input: string,
  [inputs, outputs]: readonly [number, number],
  { bias = `${name}.bias`, weight = `${name}.weight`, inputsFirst = false }: LinearOptions = {},
): string {
  network.scope = name;
  const matrix = inputsFirst
    ? network.weight(weight, [inputs, outputs])
    : network.op("Transpose", [network.weight(weight, [outputs, inputs])], { perm: [1, 0] });
  const product = network.op("MatMul", [input, matrix]);
  return bias ? network.op("Add", [product, network.weight(bias, [outputs])]) : product;
}

export function embedding(network: Network, table: string, ids: string, dims: readonly [number, number]): string {
  network.scope = table.replace(/\.weight$/, "");
  return network.op("Gather", [network.weight(table, dims), ids]);
}

/** The tensors of the token table and of the head. Tied ones are one tensor, which may be saved under either name. */
export function tokenTables(network: Network, tied: boolean, table: string, head: string): [string, string] {
  if (!tied) return [table, head];
  const saved = !network.checkpoint.has(table) && network.checkpoint.has(head) ? head : table;
  return [saved, saved];
}

export function layerNorm(network: Network, name: string, input: string, width: number, epsilon: number): string {
  network.scope = name;
  const affine = ["weight", "bias"].map((part) => network.weight(`${name}.${part}`, [width]));
  return network.op("LayerNormalization", [input, ...affine], { axis: -1, epsilon: floatAttribute(epsilon) });
}

export function rmsNorm(network: Network, name: string, input: string, width: number, epsilon: number): string {
  network.scope = name;
  const meanSquare = network.op("ReduceMean", [network.op("Pow", [input, network.float(2)])], { axes: [-1] });
  const root = network.op("Sqrt", [network.op("Add", [meanSquare, network.float(epsilon)])]);
  return network.op("Mul", [network.weight(`${name}.weight`, [width]), network.op("Div", [input, root])]);
}

export type Activation = (network: Network, input: string) => string;

// These are spelled as PyTorch exports them, which is the form that runtimes fuse.
export const gelu: Activation = (network, input) => {
  const erf = network.op("Erf", [network.op("Div", [input, network.float(Math.SQRT2)])]);
  const doubled = network.op("Mul", [input, network.op("Add", [erf, network.float(1)])]);
  return network.op("Mul", [doubled, network.float(0.5)]);
};

const tanhGelu: Activation = (network, input) => {
  const half = network.op("Mul", [input, network.float(0.5)]);
  const cubic = network.op("Mul", [network.op("Pow", [input, network.float(3)]), network.float(0.044715)]);
  const inner = network.op("Mul", [network.op("Add", [input, cubic]), network.float(Math.sqrt(2 / Math.PI))]);
  return network.op("Mul", [half, network.op("Add", [network.op("Tanh", [inner]), network.float(1)])]);
};

const silu: Activation = (network, input) => network.op("Mul", [input, network.op("Sigmoid", [input])]);

const ACTIVATIONS: Readonly<Record<string, Activation>> = {
  gelu,
  gelu_python: gelu,
  gelu_new: tanhGelu,
  gelu_fast: tanhGelu,
  gelu_pytorch_tanh: tanhGelu,
  silu,
  swish: silu,
  relu: (network, input) => network.op("Relu", [input]),
  tanh: (network, input) => network.op("Tanh", [input]),
};

export function activationOf(settings: Settings, key: string, fallback: string): Activation {
  return ACTIVATIONS[settings.choice(key, Object.keys(ACTIVATIONS), fallback)];
}

/** Two linear layers around an activation. */
export function feedForward(
  network: Network,
  [up, down]: readonly [string, string],
  input: string,
  [width, inner]: readonly [number, number],
  activation: Activation,
  options?: LinearOptions,
): string {
  const hidden = activation(network, linear(network, up, input, [width, inner], options));
  return linear(network, down, hidden, [inner, width], options);
}

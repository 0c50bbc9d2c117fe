import { SparsecError } from "./errors.js";
import type { DataType } from "./onnx/ir.js";
import { type ArrayType, arrayTypeOf, checkedCount } from "./ops/allocate.js";
import type { ValueData } from "./value.js";

/** What a session needs of a feed. ONNX Runtime's tensors fit. */
export interface TensorLike {
  readonly type: string;
  readonly dims: readonly number[];
  readonly data: unknown;
}

export type TensorElements = ValueData | Uint8ClampedArray | readonly (number | bigint | boolean)[];

const tensorTypes: readonly DataType[] = [
  "float32",
  "float64",
  "int8",
  "int16",
  "int32",
  "int64",
  "uint8",
  "uint16",
  "uint32",
  "uint64",
  "bool",
  "float16",
  "bfloat16",
];

export function isHalf(type: string): type is "float16" | "bfloat16" {
  return type === "float16" || type === "bfloat16";
}

function invalid(message: string, hint?: string): SparsecError {
  return new SparsecError("tensor-invalid", message, hint);
}

/** Compares by tag, because arrays from a worker or a test sandbox have other constructors. */
function kindOf(data: unknown): string {
  return (data as { [Symbol.toStringTag]?: string } | undefined)?.[Symbol.toStringTag] ?? typeof data;
}

function nameOf(arrayType: ArrayType): string {
  return (arrayType as unknown as { name: string }).name;
}

function inferType(elements: unknown): DataType {
  if (Array.isArray(elements) && typeof elements[0] === "boolean") return "bool";
  const kind = kindOf(elements).replace("Clamped", "");
  const type = tensorTypes.find((candidate) => nameOf(arrayTypeOf(candidate)) === kind);
  if (type === undefined) throw invalid("The tensor's type cannot be told from its data.", "Name the type first.");
  return type;
}

function toData(type: DataType, elements: unknown): ValueData {
  if (!tensorTypes.includes(type)) {
    throw invalid(`"${type}" is not a supported tensor type.`, `Use one of ${tensorTypes.join(", ")}.`);
  }
  const arrayType = isHalf(type) ? (Uint16Array as ArrayType) : arrayTypeOf(type);
  const kind = kindOf(elements);
  if (kind === nameOf(arrayType) || (isHalf(type) && kind === "Float32Array")) return elements as ValueData;
  if ((type === "float16" && kind === "Float16Array") || (type === "uint8" && kind === "Uint8ClampedArray")) {
    const { buffer, byteOffset, length } = elements as ValueData;
    return new arrayType(buffer, byteOffset, length);
  }
  if (!Array.isArray(elements) || isHalf(type)) {
    throw invalid(`A ${type} tensor takes its data as ${nameOf(arrayType)}, not ${kind}.`);
  }
  const data = new arrayType(elements.length);
  const wide = type === "int64" || type === "uint64";
  elements.forEach((element: unknown, index) => {
    const numeric = typeof element === "number" || typeof element === "bigint" || typeof element === "boolean";
    if (!numeric || (wide && !Number.isInteger(Number(element)))) {
      throw invalid(`Element ${index} of a ${type} tensor is ${String(element)}.`, "Pass a flat list of numbers.");
    }
    data[index] = wide ? BigInt(element) : Number(element);
  });
  return data;
}

/**
 * ONNX Runtime's tensor, on the CPU. float16 and bfloat16 data is a Uint16Array of bit patterns,
 * or a Float32Array that holds the values widened.
 */
export class Tensor {
  readonly type: DataType;
  readonly dims: readonly number[];
  readonly size: number;
  #data: ValueData | (() => ValueData) | undefined;

  /** A function in place of the data is called when the data is first read. */
  constructor(type: DataType, data: TensorElements | (() => ValueData), dims?: readonly number[]);
  constructor(data: TensorElements, dims?: readonly number[]);
  constructor(first: unknown, second?: unknown, third?: unknown) {
    const typed = typeof first === "string";
    const elements = typed ? second : first;
    this.type = typed ? (first as DataType) : inferType(first);
    const data = typeof elements === "function" ? (elements as () => ValueData) : toData(this.type, elements);
    const dims = (typed ? third : second) ?? [data.length];
    if (!Array.isArray(dims)) throw invalid("A tensor's dims must be a list of numbers.");
    this.#data = data;
    this.dims = dims;
    this.size = checkedCount(dims);
    if (typeof data !== "function" && data.length !== this.size) {
      throw invalid(
        `A tensor of shape [${dims.join(", ")}] has ${this.size} elements, but its data has ${data.length}.`,
      );
    }
  }

  get data(): ValueData {
    if (this.#data === undefined) throw new SparsecError("tensor-disposed", "The tensor has been disposed.");
    if (typeof this.#data === "function") this.#data = this.#data();
    return this.#data;
  }

  /** True until the data of a deferred tensor is read, so nobody can have changed it. */
  get deferred(): boolean {
    return typeof this.#data === "function";
  }

  get location(): "cpu" | "none" {
    return this.#data === undefined ? "none" : "cpu";
  }

  async getData(): Promise<ValueData> {
    return this.data;
  }

  reshape(dims: readonly number[]): Tensor {
    return new Tensor(this.type, this.data, dims);
  }

  dispose(): void {
    this.#data = undefined;
  }
}

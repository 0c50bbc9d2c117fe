import type { Dimension, Model, ValueInfo } from "../../runtime/onnx/ir.js";

/** Older exporters list the weights among the inputs. */
export function feedableInputs({ graph }: Model): ValueInfo[] {
  return graph.inputs.filter(({ name }) => !graph.initializers.has(name));
}

/** The size of an axis, when the graph allows only one. */
export function fixedSize(input: ValueInfo | undefined, axis: number): number | undefined {
  const size = input?.dims?.[axis];
  return typeof size === "number" && size > 0 ? size : undefined;
}

export function fitsShape(input: ValueInfo, dims: readonly number[]): boolean {
  const fits = (size: number, axis: number): boolean => (fixedSize(input, axis) ?? size) === size;
  return (input.dims ?? dims).length === dims.length && dims.every(fits);
}

export function shapeText(dims: readonly Dimension[] | undefined): string {
  return dims ? `[${dims.map((size) => size ?? "?").join(", ")}]` : "of any shape";
}

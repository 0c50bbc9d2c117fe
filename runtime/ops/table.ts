import type { Node } from "../onnx/ir.js";
import type { Operator, OperatorFamily } from "./operator.js";

const families: readonly OperatorFamily[] = [];

const operators = new Map(families.flatMap((family) => Object.entries(family)));

export function findOperator({ domain, op }: Node): Operator | undefined {
  return operators.get(domain === "" || domain === "ai.onnx" ? op : `${domain}.${op}`);
}

export function operatorNames(): string[] {
  return [...operators.keys()].sort();
}

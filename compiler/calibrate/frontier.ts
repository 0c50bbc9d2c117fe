import type { Graph, Node } from "../../runtime/onnx/ir.js";
import { nodeReads } from "../../runtime/onnx/traverse.js";
import type { Module } from "../modules/module.js";

export interface Cut {
  /** Outputs of every module. Whatever follows from one is worth keeping rather than computing again. */
  readonly costly: ReadonlySet<string>;
  /** Outputs of the modules that are still to change. */
  readonly pending: ReadonlySet<string>;
  /** The values that later steps will ask for. */
  readonly wanted: readonly string[];
}

export function outputsOf(modules: readonly Module[]): Set<string> {
  return new Set(modules.flatMap(({ outputs }) => outputs));
}

const readsOnlyShape = (node: Node): boolean => node.op === "Shape" || node.op === "Size";

/**
 * The values to keep for each sample so that later steps never run earlier modules again: the last ones that
 * no pending module can change. Masks and positions are left out, being large and cheap to rebuild.
 */
export function findFrontier(graph: Graph, cut: Cut): string[] {
  const unsettled = new Set(cut.pending);
  const costly = new Set(cut.costly);
  const worthKeeping = new Set(cut.costly);
  for (const node of graph.nodes) {
    const reads = nodeReads(node);
    const follows = (values: ReadonlySet<string>): boolean => reads.some((name) => values.has(name));
    const [changes, costs] = [follows(unsettled), follows(costly)];
    for (const name of node.outputs) {
      if (changes) unsettled.add(name);
      if (costs) worthKeeping.add(name);
      if (costs && !readsOnlyShape(node)) costly.add(name);
    }
  }

  const needed = new Set(cut.wanted);
  const frontier: string[] = [];
  for (const node of graph.nodes.toReversed()) {
    const outputs = node.outputs.filter((name) => name !== "" && needed.has(name));
    if (outputs.length === 0) continue;
    if (outputs.every((name) => worthKeeping.has(name) && !unsettled.has(name))) frontier.push(...outputs);
    else for (const name of nodeReads(node)) needed.add(name);
  }
  return frontier.reverse();
}

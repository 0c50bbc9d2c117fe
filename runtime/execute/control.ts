/** If and Loop. A step's inputs are its node's, followed by what the subgraphs read from outer scopes. */
import { SparsecError } from "../errors.js";
import { readGraph } from "../onnx/attributes.js";
import type { Graph, Node } from "../onnx/ir.js";
import { allocate } from "../ops/allocate.js";
import { sameDims, scalarOf } from "../ops/define.js";
import type { Value } from "../value.js";
import { execute } from "./execute.js";
import type { Program } from "./program.js";
import type { Implementation } from "./step.js";

/** Compiles a subgraph into a program whose inputs are its own, then `captured`. */
type CompileSubgraph = (graph: Graph) => Program;

export function conditional(node: Node, compile: CompileSubgraph): Implementation {
  const whenTrue = compile(readGraph(node, "then_branch"));
  const whenFalse = compile(readGraph(node, "else_branch"));
  return {
    acceptsView: (index) => index > 0,
    compute: ([condition, ...captured], _, run) =>
      execute(scalarOf(condition as Value) ? whenTrue : whenFalse, captured, run),
  };
}

function stack(values: readonly Value[], empty: Pick<Value, "type" | "dims">): Value {
  const { type, dims } = values[0] ?? empty;
  const result = allocate(type, [values.length, ...dims]);
  values.forEach((value, index) => {
    if (!sameDims(value.dims, dims)) {
      throw new SparsecError("shape-invalid", "A scan output changed its shape between iterations.");
    }
    result.data.set(value.data as never, index * value.data.length);
  });
  return result;
}

export function loop(node: Node, compile: CompileSubgraph): Implementation {
  const graph = readGraph(node, "body");
  const carriedCount = graph.inputs.length - 2;
  const ownInputs = node.inputs.length;
  if (carriedCount !== Math.max(ownInputs - 2, 0) || graph.outputs.length <= carriedCount) {
    throw new SparsecError("model-invalid", "Its body does not take and return the values that it carries.");
  }
  const body = compile(graph);
  const scans = graph.outputs.slice(1 + carriedCount).map(({ type, dims }) => ({
    type: type ?? "float32",
    dims: dims?.map((size) => (typeof size === "number" ? size : 0)) ?? [],
  }));
  return {
    async compute(inputs, _, run) {
      const [limit, initial, ...rest] = inputs.slice(0, ownInputs);
      if (limit === undefined && initial === undefined) {
        throw new SparsecError("model-invalid", "It has neither a trip count nor a condition, so it would never end.");
      }
      const trips = limit === undefined ? Number.POSITIVE_INFINITY : scalarOf(limit);
      const captured = inputs.slice(ownInputs);
      const scanned = scans.map((): Value[] => []);
      let condition: Value = initial ?? { type: "bool", dims: [], data: Uint8Array.of(1) };
      let carried = rest as Value[];
      for (let trip = 0; trip < trips && scalarOf(condition); trip++) {
        const counter: Value = { type: "int64", dims: [], data: BigInt64Array.of(BigInt(trip)) };
        // Only the last trip's values can reach the caller, so the run does not keep a record of each.
        const results = await execute(body, [counter, condition, ...carried, ...captured], {
          ...run,
          owned: new Set(),
        });
        condition = results[0];
        carried = results.slice(1, 1 + carriedCount);
        for (const [index, values] of scanned.entries()) values.push(results[1 + carriedCount + index]);
      }
      return [...carried, ...scanned.map((values, index) => stack(values, scans[index]))];
    },
  };
}

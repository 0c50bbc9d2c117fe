/** Raises opsets 11 and 12, which many hub exports still use, to 13. Few operators changed their form in between. */
import { readFloat, readInt, readInts } from "./attributes.js";
import { int64Tensor, makeNode, storedTensor } from "./build.js";
import type { Graph, Model, Node, StoredTensor } from "./ir.js";
import { inferRanks } from "./ranks.js";
import { mapSubgraphs, nameAllocator } from "./scopes.js";

/** The attribute that became the operator's second input. */
const movedAttributes = new Map([
  ["Squeeze", "axes"],
  ["Unsqueeze", "axes"],
  ["ReduceSum", "axes"],
  ["Split", "split"],
  ["Dropout", "ratio"],
]);

/** These used to treat every axis from `axis` onwards as one. */
const flattening = new Set(["Softmax", "LogSoftmax", "Hardmax"]);

function upgradeGraph(graph: Graph, fresh: (name: string) => string): Graph {
  const ranks = inferRanks(graph);
  const initializers = new Map(graph.initializers);
  const constant = (name: string, tensor: StoredTensor): string => {
    const unique = fresh(name);
    initializers.set(unique, tensor);
    return unique;
  };
  const upgradeNode = (node: Node): Node[] => {
    if (node.domain !== "") return [node];
    const [[input], [output]] = [node.inputs, node.outputs];
    const attributes = new Map(node.attributes);
    const moved = movedAttributes.get(node.op);
    if (moved && attributes.delete(moved)) {
      const tensor =
        moved === "ratio"
          ? storedTensor("float32", [], Float32Array.of(readFloat(node, moved)))
          : int64Tensor(readInts(node, moved));
      return [{ ...node, attributes, inputs: [input, constant(`${output}_${moved}`, tensor)] }];
    }
    if (!flattening.has(node.op) || input === undefined || output === undefined) return [node];
    const axis = readInt(node, "axis", 1);
    attributes.set("axis", { kind: "int", value: -1 });
    if (axis === -1 || axis + 1 === ranks.get(input)) return [{ ...node, attributes }];
    const [shape, flat, result] = ["shape", "flat", "result"].map((part) => fresh(`${output}_${part}`));
    return [
      makeNode("Shape", [input], [shape]),
      makeNode("Flatten", [input], [flat], { axis }),
      { ...node, attributes, inputs: [flat], outputs: [result] },
      { ...makeNode("Reshape", [result, shape], [output]), name: fresh(`${output}_reshape`) },
    ];
  };
  const nodes = graph.nodes.flatMap((node) => upgradeNode(mapSubgraphs(node, (inner) => upgradeGraph(inner, fresh))));
  return { ...graph, nodes, initializers };
}

export function upgradeToOpset13(model: Model): Model {
  return {
    ...model,
    irVersion: Math.max(model.irVersion, 7),
    opsets: new Map(model.opsets).set("", 13),
    graph: upgradeGraph(model.graph, nameAllocator(model.graph)),
  };
}

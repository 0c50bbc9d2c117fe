/** Operators that we lack run in another engine, each as a small model of its own. */
import { SparsecError } from "../errors.js";
import { makeGraph } from "../onnx/build.js";
import type { Model, Node, StoredTensor } from "../onnx/ir.js";
import { nodeReads } from "../onnx/traverse.js";
import type { Value } from "../value.js";
import type { Constants } from "./constants.js";
import { type Implementation, labelOf } from "./step.js";

export interface Engine {
  /** The result takes values in the order of the model's inputs, and returns them in the order of its outputs. */
  open(model: Model, threads: number | undefined): Promise<(inputs: readonly Value[]) => Promise<Value[]>>;
  release(): Promise<void>;
}

/** Resolves to undefined when the engine is not installed. */
export type FindEngine = () => Promise<Engine | undefined>;

/** Their results are sequences or optionals, which no slot can hold, so they run along with each node that reads them. */
const nonTensorProducers = new Set([
  "Optional",
  "SequenceConstruct",
  "SequenceEmpty",
  "SequenceErase",
  "SequenceInsert",
  "SequenceMap",
  "SplitToSequence",
]);

const installHint =
  "Install ONNX Runtime to run them in Node: npm install onnxruntime-node --onnxruntime-node-install=skip";

export class Delegation {
  /** Operators that we lack, each with the reason if only this form of it is missing. */
  readonly #missing = new Map<string, string | undefined>();
  readonly #nonTensors = new Map<string, Node>();
  readonly #versions: Pick<Model, "irVersion" | "opsets">;
  #engine: Promise<Engine | undefined> | undefined;

  constructor(
    { irVersion, opsets }: Model,
    private readonly findEngine: FindEngine | undefined,
    private readonly turnedOff: boolean,
  ) {
    this.#versions = { irVersion, opsets };
  }

  readsNonTensor(node: Node): boolean {
    return this.#nonTensors.size > 0 && nodeReads(node).some((name) => this.#nonTensors.has(name));
  }

  engine(): Promise<Engine | undefined> {
    this.#engine ??= this.turnedOff || !this.findEngine ? Promise.resolve(undefined) : this.findEngine();
    return this.#engine;
  }

  /** Fails, naming every operator that we lack, unless there is an engine to run them. */
  async check(): Promise<void> {
    if (this.#missing.size === 0 || (await this.engine()) !== undefined) return;
    const list = [...this.#missing].map(([operator, reason]) => (reason ? `${operator} (${reason})` : operator));
    throw new SparsecError(
      "operator-unsupported",
      `The model uses operators that sparsec does not implement: ${list.sort().join(", ")}.`,
      this.turnedOff ? "Leave out `delegate: false` to run them in onnxruntime-node." : installHint,
    );
  }

  async release(): Promise<void> {
    await (await this.#engine)?.release();
    this.#nonTensors.clear();
  }

  /** A step for a node that we cannot run. Its stored inputs stay constants, which the engine can prepare. */
  implement(node: Node, constants: Constants, reason?: string): Implementation & { inputs: string[] } {
    this.#missing.set(labelOf(node).operator, reason);
    const nodes = new Set<Node>();
    const inputs = new Set<string>();
    const initializers = new Map<string, StoredTensor>();
    const include = (member: Node): void => {
      for (const name of nodeReads(member)) {
        const producer = this.#nonTensors.get(name);
        const stored = constants.stored(name);
        if (stored !== undefined) initializers.set(name, stored);
        else if (producer === undefined) inputs.add(name);
        else if (!nodes.has(producer)) include(producer);
      }
      nodes.add(member);
    };
    include(node);
    if (nonTensorProducers.has(node.op)) for (const name of node.outputs) this.#nonTensors.set(name, node);
    return { inputs: [...inputs], ...this.#run([...nodes], [...inputs], initializers) };
  }

  /** For a form, such as an element type, that an operator refuses only once it sees its inputs. */
  standIn(node: Node): Implementation {
    const names = node.inputs.map((name, index) => name && `input${index}`);
    const { compute, describe } = this.#run([{ ...node, inputs: names }], names.filter(Boolean), new Map());
    return { describe, compute: (inputs, allocate, run) => compute(inputs.filter(Boolean), allocate, run) };
  }

  #run(nodes: readonly Node[], names: readonly string[], initializers: Map<string, StoredTensor>): Implementation {
    const outputs = nodes[nodes.length - 1].outputs;
    const named = outputs.filter((name) => name !== "");
    // Inner values have no declared types, so the model is built when the first inputs arrive.
    const opened = new Map<string, ReturnType<Engine["open"]>>();
    return {
      describe: () => ({ kernel: "onnxruntime-node" }),
      compute: async (inputs, _, run) => {
        const values = inputs as Value[];
        const engine = (await this.engine()) as Engine;
        const signature = values.map((value) => value.type).join();
        if (!opened.has(signature)) {
          const graph = makeGraph({
            nodes,
            initializers,
            inputs: names.map((name, index) => ({ name, type: values[index].type })),
            outputs: named.map((name) => ({ name })),
          });
          opened.set(
            signature,
            engine.open({ ...this.#versions, graph, functions: [], metadata: new Map() }, run.threads),
          );
        }
        const results = await (await (opened.get(signature) as ReturnType<Engine["open"]>))(values);
        return outputs.map((name) => results[named.indexOf(name)]);
      },
    };
  }
}

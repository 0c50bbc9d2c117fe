/** onnxruntime-node, when it is installed, as the engine for the operators that we lack. */
import { SparsecError } from "../errors.js";
import { narrowed, tensorToValue } from "../execute/boundary.js";
import type { Engine } from "../execute/delegation.js";
import type { InputDescription } from "../generate/feeds.js";
import { encodeModel } from "../onnx/write.js";
import { isHalf, type TensorLike } from "../tensor.js";

/** The part of the package that we use, spelled out so that our types do not need it installed. */
interface OnnxRuntime {
  Tensor: new (type: string, data: unknown, dims: readonly number[]) => TensorLike;
  InferenceSession: { create(source: Uint8Array | string, options: object): Promise<OnnxRuntimeSession> };
}

interface OnnxRuntimeSession {
  readonly inputMetadata: readonly InputDescription[];
  readonly outputNames: readonly string[];
  run(feeds: Record<string, TensorLike>): Promise<Record<string, TensorLike>>;
  release(): Promise<void>;
}

/** In a variable, so that bundlers leave the optional package alone. */
const packageName = "onnxruntime-node";

export async function importOnnxRuntime(): Promise<OnnxRuntime | undefined> {
  try {
    const module = await import(packageName);
    return module.InferenceSession ? module : module.default;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ERR_MODULE_NOT_FOUND") return undefined;
    const message = `${packageName} is installed but does not load: ${(error as Error).message}`;
    throw new SparsecError("delegate-failed", message, "Install it again.");
  }
}

export async function findOnnxRuntime(): Promise<Engine | undefined> {
  const runtime = await importOnnxRuntime();
  if (runtime === undefined) return undefined;
  const sessions: OnnxRuntimeSession[] = [];
  return {
    async open(model, threads) {
      const options = {
        intraOpNumThreads: threads ?? 0,
        logSeverityLevel: 4,
        // Its idle threads would compete with ours between delegated nodes.
        extra: { session: { intra_op: { allow_spinning: "0" } } },
      };
      const session = await runtime.InferenceSession.create(encodeModel(model), options).catch((error: Error) => {
        const message = `Neither sparsec nor ${packageName} can run it: ${error.message}`;
        throw new SparsecError("operator-unsupported", message);
      });
      sessions.push(session);
      const inputs = model.graph.inputs.map(({ name }) => name);
      const outputs = model.graph.outputs.map(({ name }) => name);
      return async (values) => {
        const feeds = values.map((value, index) => {
          const data = isHalf(value.type) ? narrowed(value) : value.data;
          return [inputs[index], new runtime.Tensor(value.type, data, value.dims)];
        });
        const results = await session.run(Object.fromEntries(feeds));
        return outputs.map((name) => tensorToValue(results[name]));
      };
    },
    async release() {
      await Promise.all(sessions.splice(0).map((session) => session.release()));
    },
  };
}

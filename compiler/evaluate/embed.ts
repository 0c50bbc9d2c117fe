/** One vector for one sample, pooled as a sentence-transformers config says. */
import { SparsecError } from "../../runtime/errors.js";
import type { InferenceSession } from "../../runtime/node.js";
import type { Feeds } from "../data/source.js";
import type { ImportedModel } from "../import/imported.js";
import { fileText, jsonFile } from "../import/json.js";
import { total } from "../linalg/reduce.js";
import { pickOutput, runRows } from "./outputs.js";

/** Each reduces one channel's values over the tokens. Several are joined in this order. */
const poolings: Record<string, (values: number[]) => number> = {
  cls_token: (values) => values[0],
  max_tokens: (values) => values.reduce((a, b) => Math.max(a, b)),
  mean_tokens: (values) => total(values) / values.length,
  mean_sqrt_len_tokens: (values) => total(values) / Math.sqrt(values.length),
  weightedmean_tokens: (values) =>
    total(values.map((value, index) => value * (index + 1))) / ((values.length * (values.length + 1)) / 2),
  lasttoken: (values) => values[values.length - 1],
};

const embeddingOutputs = ["sentence_embedding", "image_embeds", "last_hidden_state", "token_embeddings"];

type Embedder = (session: InferenceSession, feeds: Feeds) => Promise<Float32Array>;

export function embedder({ companions, model, reference }: ImportedModel): Embedder {
  const config = jsonFile(companions, "1_Pooling/config.json");
  const named = Object.keys(poolings).filter((mode) => config[`pooling_mode_${mode}`] === true);
  const modes = named.length > 0 ? named : ["mean_tokens"];
  const stages = fileText(companions.get("modules.json") ?? new Uint8Array());
  if (/\.Dense"/.test(stages) && !model.graph.outputs.some(({ name }) => name === "sentence_embedding")) {
    const message = `${reference} has a Dense stage after pooling, which is not part of its graph.`;
    throw new SparsecError(
      "metric-mismatch",
      message,
      "Export it with `optimum-cli export onnx --library sentence_transformers`.",
    );
  }
  return async (session, feeds) => {
    const output = pickOutput(session, ...embeddingOutputs);
    const { rows, cols, data } = await runRows(session, feeds, output);
    const channel = (col: number): number[] => Array.from({ length: rows }, (_, row) => data[row * cols + col]);
    const pool = (mode: string): number[] => Array.from({ length: cols }, (_, col) => poolings[mode](channel(col)));
    const vector = Float32Array.from(output === "sentence_embedding" ? data : modes.flatMap(pool));
    const norm = /\.Normalize"/.test(stages) ? Math.sqrt(total(vector.map((value) => value * value))) : 1;
    return vector.map((value) => value / (norm || 1));
  };
}

/** `sparsec run`: one prompt or image through a model, answered in the way that its task suggests. */
import { SparsecError } from "../../runtime/errors.js";
import type { SamplingOptions } from "../../runtime/generate/sample.js";
import { neural } from "../../runtime/kernels/neural.js";
import type { InferenceSession } from "../../runtime/node.js";
import { imageFeeds } from "../data/images.js";
import { withSession } from "../data/session.js";
import type { Feeds } from "../data/source.js";
import { promptFeeds } from "../data/text-model.js";
import { type BaseOption, openModel } from "../delta/open.js";
import { classify } from "../evaluate/classify.js";
import { embedder } from "../evaluate/embed.js";
import { runRows, winners } from "../evaluate/outputs.js";
import type { ImportedModel } from "../import/imported.js";
import { loadTokenizer } from "../import/tokenizer.js";
import { labelsOf, taskOf } from "../import/traits.js";
import { useThreads } from "../machine.js";
import { downloadOptions, type RunOptions } from "../progress.js";
import { loadOnSparsec } from "./engines.js";
import { generateTokens, isGenerative } from "./generation.js";

export interface PredictOptions extends RunOptions, BaseOption, SamplingOptions {
  readonly prompt?: string;
  /** The second text of a pair, or the context of a question. */
  readonly pair?: string;
  /** The path of an image, in place of a prompt. */
  readonly image?: string;
  readonly maxTokens?: number;
  /** Receives `text` piece by piece, as it is written. */
  readonly onText?: (piece: string) => void;
}

export interface Scored {
  readonly label: string;
  readonly score: number;
}

export type Prediction =
  /** For a causal model `text` is the prompt and its continuation; `completion` and `tokens` are always the new part. */
  | { readonly kind: "text"; readonly text: string; readonly completion: string; readonly tokens: readonly number[] }
  | { readonly kind: "embedding"; readonly embedding: readonly number[] }
  | { readonly kind: "labels"; readonly labels: readonly Scored[] }
  | { readonly kind: "tokens"; readonly tokens: readonly (Scored & { readonly token: string })[] }
  | {
      readonly kind: "tensors";
      readonly outputs: readonly { name: string; dims: readonly number[]; data: number[] }[];
    };

const LABELS_SHOWN = 5;
const LONGEST_ANSWER = 30;

async function writeText(
  imported: ImportedModel,
  prompt: string,
  threads: number,
  options: PredictOptions,
): Promise<Prediction> {
  const tokenizer = loadTokenizer(imported);
  const { ids } = tokenizer.encode(prompt);
  if (ids.length === 0 && tokenizer.bosId !== undefined) ids.push(tokenizer.bosId);
  // Decoding in context keeps the space between the prompt and the first new word.
  const context = taskOf(imported) === "causal" ? ids : [];
  const lead = context.length > 0 ? prompt : "";
  const skipped = tokenizer.decode(context).length;
  const tokens: number[] = [];
  let completion = "";
  const catchUp = (final: boolean): void => {
    const decoded = tokenizer.decode([...context, ...tokens]).slice(skipped);
    // A character may span tokens, and shows as U+FFFD until its last one arrives.
    const settled = final ? decoded : decoded.replace(/\uFFFD+$/, "");
    options.onText?.(settled.slice(completion.length));
    completion = settled;
  };

  const { sessions, release } = await loadOnSparsec(imported, threads);
  try {
    for await (const token of generateTokens(imported, sessions, ids, { ...options, stopTokens: tokenizer.eosIds })) {
      if (tokens.push(token) === 1) options.onText?.(lead);
      catchUp(false);
    }
  } finally {
    await release();
  }
  if (tokens.length === 0) options.onText?.(lead);
  catchUp(true);
  return { kind: "text", text: lead + completion, completion, tokens };
}

/** A tagger's label for each token, or a masked model's guess for each mask. */
async function labelTokens(imported: ImportedModel, session: InferenceSession, feeds: Feeds): Promise<Prediction> {
  const tokenizer = loadTokenizer(imported);
  const logits = await runRows(session, feeds, "logits");
  const probabilities = new Float32Array(logits.data.length);
  neural.softmax(logits.data, probabilities, logits.rows, logits.cols);
  const masked = taskOf(imported) === "masked-lm";
  const labels = labelsOf(imported);
  const tokens = Array.from(winners(logits)).flatMap((best, position) => {
    const id = Number(feeds.input_ids.data[position]);
    if (masked ? id !== tokenizer.maskId : tokenizer.decode([id]) === "") return [];
    const label = masked ? tokenizer.decode([best]) : (labels?.[best] ?? String(best));
    const score = probabilities[position * logits.cols + best];
    return [{ token: tokenizer.decode([id], { specialTokens: true }), label, score }];
  });
  if (masked && tokens.length === 0) {
    const mask = tokenizer.decode([tokenizer.maskId ?? 0], { specialTokens: true });
    throw new SparsecError("prompt-invalid", "This model fills in masked words.", `Put ${mask} in the prompt.`);
  }
  return { kind: "tokens", tokens };
}

/** The likeliest span of the context. */
async function answer(
  imported: ImportedModel,
  session: InferenceSession,
  feeds: Feeds,
  options: PredictOptions,
): Promise<Prediction> {
  if (options.pair === undefined) {
    throw new SparsecError(
      "prompt-invalid",
      "This model answers a question from a context.",
      "Give the context with --pair.",
    );
  }
  const tokenizer = loadTokenizer(imported);
  const outputs = await session.run(feeds);
  const [starts, ends] = [outputs.start_logits.data, outputs.end_logits.data] as Float32Array[];
  let best = { score: -Infinity, start: 0, end: 0 };
  for (let start = tokenizer.encode(options.prompt ?? "").ids.length; start < starts.length; start++) {
    for (let end = start; end < Math.min(start + LONGEST_ANSWER, ends.length); end++) {
      if (starts[start] + ends[end] > best.score) best = { score: starts[start] + ends[end], start, end };
    }
  }
  const tokens = Array.from(feeds.input_ids.data.subarray(best.start, best.end + 1) as Int32Array, Number);
  const text = tokenizer.decode(tokens).trim();
  options.onText?.(text);
  return { kind: "text", text, completion: text, tokens };
}

async function predict(
  imported: ImportedModel,
  session: InferenceSession,
  feeds: Feeds,
  options: PredictOptions,
): Promise<Prediction> {
  switch (taskOf(imported)) {
    case "embedding":
      return { kind: "embedding", embedding: Array.from(await embedder(imported)(session, feeds)) };
    case "classification":
    case "image-classification": {
      const classes = (await classify(imported, session, feeds)).slice(0, LABELS_SHOWN);
      return { kind: "labels", labels: classes.map(({ label, probability }) => ({ label, score: probability })) };
    }
    case "token-classification":
    case "masked-lm":
      return labelTokens(imported, session, feeds);
    case "question-answering":
      return answer(imported, session, feeds, options);
    default: {
      const results = Object.entries(await session.run(feeds));
      const outputs = results.map(([name, { dims, data }]) => ({
        name,
        dims,
        data: Array.from(data as Float32Array, Number),
      }));
      return { kind: "tensors", outputs };
    }
  }
}

export async function run(reference: string, options: PredictOptions): Promise<Prediction> {
  const { threads } = useThreads(options.threads);
  const imported = await openModel(reference, { ...downloadOptions(options), base: options.base });
  const { prompt = "", pair, image } = options;
  if (image === undefined && isGenerative(imported)) return writeText(imported, prompt, threads, options);
  const feeds = image === undefined ? promptFeeds(imported, prompt, pair) : await imageFeeds(imported, image);
  return withSession(imported.model, { threads }, (session) => predict(imported, session, feeds, options));
}

/** The decoding loop. It needs only ONNX Runtime's API, so it drives our sessions and theirs alike. */
import { SparsecError } from "../errors.js";
import { tensorToValue } from "../execute/boundary.js";
import type { TensorLike } from "../tensor.js";
import { causalFeeds, type FeedOptions, type InputDescription, isPast, presentName, stepFeeds } from "./feeds.js";
import { checkOption, type SamplingOptions, sampler } from "./sample.js";

export interface GeneratingSession {
  readonly inputMetadata: readonly InputDescription[];
  readonly outputNames: readonly string[];
  run(feeds: never, options: never): Promise<Readonly<Record<string, TensorLike>>>;
}

export interface GenerateOptions extends SamplingOptions, FeedOptions<TensorLike> {
  /** Default: 64. */
  readonly maxTokens?: number;
  /** Generation ends at any of these, which is not yielded. */
  readonly stopTokens?: Iterable<number>;
  /** The most positions that the model takes. Without it, generation ends when its position table does. */
  readonly contextLength?: number;
  /** Aborting throws the signal's reason before the next step. */
  readonly signal?: AbortSignal;
}

export interface EncoderDecoderOptions extends GenerateOptions {
  /** The decoder's first token: `decoder_start_token_id` in the model's config. Default: 0, as in T5. */
  readonly startToken?: number;
}

type Tensors = Readonly<Record<string, TensorLike>>;

function run(session: GeneratingSession, feeds: Tensors, recycle: readonly TensorLike[] = []): Promise<Tensors> {
  return session.run(feeds as never, { lastPositionOnly: true, recycle } as never);
}

function checkPrompt(ids: readonly number[], contextLength = Infinity): void {
  const invalid = (message: string): SparsecError => new SparsecError("prompt-invalid", message);
  if (ids.length === 0) throw invalid("The prompt has no tokens.");
  if (ids.length > contextLength)
    throw invalid(`The prompt has ${ids.length} tokens, and the model takes ${contextLength}.`);
  const stray = ids.findIndex((id) => !Number.isSafeInteger(id) || id < 0);
  if (stray >= 0) throw invalid(`The prompt holds ${ids[stray]}, which is not a token id.`);
}

function lastLogits(logits: TensorLike): Float32Array {
  const { data } = tensorToValue(logits);
  const last = data.subarray(data.length - (logits.dims.at(-1) ?? 0));
  return last instanceof Float32Array ? last : Float32Array.from(last as Float64Array);
}

/** Yields the tokens that follow the prompt, one at a time. */
export async function* generate(
  session: GeneratingSession,
  promptIds: ArrayLike<number | bigint>,
  options: GenerateOptions = {},
): AsyncGenerator<number, void, undefined> {
  const { maxTokens = 64, contextLength = Infinity, signal } = options;
  checkOption(
    "maxTokens",
    maxTokens,
    maxTokens >= 0 && Math.floor(maxTokens) === maxTokens,
    "a whole number, zero or more",
  );
  const ids = Array.from(promptIds, Number);
  checkPrompt(ids, contextLength);
  const inputs = session.inputMetadata;
  const pastNames = inputs.map(({ name }) => name).filter(isPast);
  const absent = ["logits", ...pastNames.map(presentName)].find((name) => !session.outputNames.includes(name));
  if (absent !== undefined) {
    const hint = "Use a causal language model, or an encoder-decoder's merged decoder.";
    throw new SparsecError("model-not-generative", `The model has no output "${absent}".`, hint);
  }
  const continued = pastNames.map((name) => [name, presentName(name)]);
  const choose = sampler(options);
  const stopTokens = new Set(options.stopTokens);
  const past: Record<string, TensorLike> = {};
  let position = 0;
  // New logits for each token would bring on full garbage collections.
  let spent: TensorLike[] = [];
  for (let count = 0; count < maxTokens && ids.length <= contextLength; count++) {
    signal?.throwIfAborted();
    let outputs: Tensors;
    try {
      outputs = await run(session, stepFeeds(inputs, ids.slice(position), position, past, options), spent);
    } catch (error) {
      // Every token so far was in range, and the newest came from the logits, so this index is a position.
      const pastTable = error instanceof SparsecError && error.code === "index-out-of-range" && count > 0;
      if (pastTable && options.contextLength === undefined) return;
      throw error;
    }
    for (const [name, present] of continued) {
      // Cross-attention's cache is made by the first step. Later steps of a merged decoder return a placeholder.
      if (position === 0 || !name.includes(".encoder.")) past[name] = outputs[present];
    }
    if (pastNames.length > 0) position = ids.length;
    const token = choose(lastLogits(outputs.logits));
    spent = [outputs.logits];
    if (stopTokens.has(token)) return;
    ids.push(token);
    yield token;
  }
}

/** Encodes the input once, then yields the decoder's tokens. The decoder is a merged one, or one without a cache. */
export async function* generateFromEncoder(
  encoder: GeneratingSession,
  decoder: GeneratingSession,
  inputIds: ArrayLike<number | bigint>,
  options: EncoderDecoderOptions = {},
): AsyncGenerator<number, void, undefined> {
  const ids = Array.from(inputIds, Number);
  checkPrompt(ids, options.contextLength);
  options.signal?.throwIfAborted();
  const encoded = await run(encoder, causalFeeds(encoder.inputMetadata, ids, options));
  const type = decoder.inputMetadata.find(({ name }) => name === "encoder_attention_mask")?.type;
  const extraFeeds = {
    encoder_hidden_states: encoded.last_hidden_state ?? encoded[encoder.outputNames[0]],
    encoder_attention_mask: causalFeeds([{ name: "attention_mask", type }], ids, options).attention_mask,
    ...options.extraFeeds,
  };
  yield* generate(decoder, [options.startToken ?? 0], { ...options, extraFeeds });
}

/** Calibration from a text file: windows of running text for a causal model, separate records for any other. */
import type { OptionSpecs } from "../../dsl/catalogue.js";
import { SparsecError } from "../../runtime/errors.js";
import { sumOf } from "../collections.js";
import { labelReader } from "../evaluate/classify.js";
import { type Corpus, corpusOptions, readCorpus, type TextRecord } from "./corpus.js";
import { labelsIfAny } from "./labels.js";
import { choose } from "./sampling.js";
import type { DataContext, DataSource } from "./source.js";
import { TextModel, type TokenSample } from "./text-model.js";

export const textOptions = {
  file: { type: "path", required: true, summary: "Plain text, JSONL, CSV or TSV." },
  samples: {
    type: "integer",
    min: 1,
    summary: "How many to take. Default: 16 windows, or 128 records for an encoder.",
  },
  length: { type: "integer", min: 2, summary: "Tokens in a sample. Default: the model's context, up to 1024." },
  ...corpusOptions,
} as const satisfies OptionSpecs;

interface Sampling {
  readonly model: TextModel;
  readonly corpus: Corpus;
  readonly length: number;
  readonly context: DataContext;
}

/** Tokenizes the whole text without special tokens, cuts it into whole windows, and spreads the samples over them. */
export function sampleWindows({ model, corpus, length, context }: Sampling, samples: number): TokenSample[] {
  const { ids } = model.tokenizer.encode(corpus.text(), { specialTokens: false });
  model.dropTokenizer();
  if (ids.length < 2) {
    throw new SparsecError("data-empty", `${corpus.path} holds fewer than two tokens.`, "Give a file with more text.");
  }
  if (ids.length < length) {
    context.warn(
      `${corpus.path} has only ${ids.length} tokens, so it gives 1 short sample, not ${samples} of ${length}.`,
    );
    return [{ ids }];
  }
  const starts = Array.from({ length: Math.floor(ids.length / length) }, (_, index) => index * length);
  const chosen = choose(starts, samples, context, `windows of ${length} tokens in ${corpus.path}`);
  return chosen.map((start) => ({ ids: ids.slice(start, start + length) }));
}

type RecordSample = TokenSample & { readonly record?: TextRecord };

function sampleRecords({ model, corpus, length, context }: Sampling, samples: number): RecordSample[] {
  let records = corpus.records();
  // An embedding model never sees two texts at once.
  if (model.task === "embedding")
    records = records.flatMap(({ text, pair }) => (pair ? [{ text }, { text: pair }] : { text }));
  const chosen = choose(records, samples, context, `records in ${corpus.path}`);
  return chosen.map((record) => ({ ...model.encode(record, length), record })).filter(({ ids }) => ids.length > 0);
}

const sourceOptions = {
  ...textOptions,
  label: { type: "string", summary: "For training: the column that holds each class, as a name or a number from 0." },
} as const satisfies OptionSpecs;

export const text: DataSource<typeof sourceOptions> = {
  stage: "calibrate",
  name: "text",
  summary: "Text from a file.",
  options: sourceOptions,
  positional: ["file"],
  async prepare(options, context) {
    const model = new TextModel(context.imported);
    const length = model.length(options.length);
    const corpus = readCorpus(options, context.directory);
    const samples: RecordSample[] =
      model.task === "causal"
        ? sampleWindows({ model, corpus, length, context }, options.samples ?? 16)
        : sampleRecords({ model, corpus, length, context }, options.samples ?? 128);
    if (samples.length === 0) throw new SparsecError("data-empty", `${corpus.path} gives no tokens.`);
    if (!model.input("attention_mask") && samples.some(({ ids }) => ids.length < (model.fixedLength ?? 0))) {
      context.warn(
        `The model takes exactly ${model.fixedLength} tokens and no attention mask, so padding counts as text.`,
      );
    }
    const tokens = sumOf(samples, ({ ids }) => ids.length);
    const feeds = samples.map((sample) => model.feeds(sample));
    const classes = (): number[][] => {
      const classOf = labelReader(context.imported);
      return samples.map(({ record }) => [classOf(...corpus.labelOf(record as TextRecord))]);
    };
    return {
      ...(model.task === "classification" && labelsIfAny(classes)),
      samples: samples.length,
      tokens,
      provenance: { ...corpus.provenance, window: length, samples: samples.length, tokens },
      load: async () => feeds,
    };
  },
};

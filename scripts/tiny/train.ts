// `npm run tiny`: trains the bundled model from scratch, on stories that it writes first, and saves it in models/tiny.
import { copyFileSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { showProgress, tell } from "../../cli/terminal.js";
import { compile } from "../../compiler/index.js";
import { stories } from "./stories.js";
import { vocabularyOf } from "./vocabulary.js";

const [width, layers, context] = [96, 3, 128];

const spec = `
model "blank"
train adam(
  text("train.txt", samples: 9600), init: random,
  steps: 1200, batch: 8, lr: 0.004, warmup: 5%, schedule: cosine, beta2: 0.95, decay: 0.1
)
evaluate perplexity("test.txt")
`;

/** A GPT-2 checkpoint of zeros. It only gives the shapes, since training starts afresh. */
function blankCheckpoint(vocabulary: number): Buffer {
  const norm = (name: string) => ({ [`${name}.weight`]: [width], [`${name}.bias`]: [width] });
  const linear = (name: string, inputs: number, outputs: number) => ({
    [`${name}.weight`]: [inputs * width, outputs * width],
    [`${name}.bias`]: [outputs * width],
  });
  const blocks = Array.from({ length: layers }, (_, layer) => [
    norm(`h.${layer}.ln_1`),
    linear(`h.${layer}.attn.c_attn`, 1, 3),
    linear(`h.${layer}.attn.c_proj`, 1, 1),
    norm(`h.${layer}.ln_2`),
    linear(`h.${layer}.mlp.c_fc`, 1, 4),
    linear(`h.${layer}.mlp.c_proj`, 4, 1),
  ]);
  const tables = { "wte.weight": [vocabulary, width], "wpe.weight": [context, width] };
  let end = 0;
  const entries = [tables, ...blocks.flat(), norm("ln_f")].flatMap(Object.entries<number[]>).map(([name, shape]) => {
    const start = end;
    end += shape.reduce((bytes, size) => bytes * size, 4);
    return [`transformer.${name}`, { dtype: "F32", shape, data_offsets: [start, end] }];
  });
  const header = Buffer.from(JSON.stringify(Object.fromEntries(entries)));
  const file = Buffer.alloc(8 + header.length + end);
  file.writeUInt32LE(header.length);
  header.copy(file, 8);
  return file;
}

const text = stories(22_000, 1);
const { tokens, merges } = vocabularyOf(text);
const config = {
  model_type: "gpt2",
  architectures: ["GPT2LMHeadModel"],
  vocab_size: tokens.length,
  bos_token_id: tokens.length - 1,
  eos_token_id: tokens.length - 1,
  n_embd: width,
  n_head: 4,
  n_layer: layers,
  n_positions: context,
};
const json = (value: unknown): string => `${JSON.stringify(value, undefined, 2)}\n`;
const files = {
  "train.txt": text,
  "test.txt": stories(100, 2),
  "blank/model.safetensors": blankCheckpoint(tokens.length),
  "blank/config.json": json(config),
  "blank/vocab.json": json(Object.fromEntries(tokens.map((token, id) => [token, id]))),
  "blank/merges.txt": `#version: 0.2\n${merges.join("\n")}\n`,
  "blank/tokenizer_config.json": json({ tokenizer_class: "GPT2Tokenizer" }),
};

const directory = mkdtempSync(join(tmpdir(), "sparsec-tiny-"));
try {
  mkdirSync(join(directory, "blank"));
  for (const [name, content] of Object.entries(files)) writeFileSync(join(directory, name), content);
  const output = join(directory, "trained");
  const report = await compile({ text: spec, directory }, { output, cache: false, onProgress: showProgress });
  const target = fileURLToPath(new URL("../../models/tiny", import.meta.url));
  mkdirSync(target, { recursive: true });
  for (const name of ["model.onnx", "config.json", "tokenizer.json", "tokenizer_config.json"]) {
    copyFileSync(join(output, name), join(target, name));
  }
  tell(`Wrote ${target}: ${report.bytes.compiled} bytes, perplexity ${report.metrics.perplexity.compiled.toFixed(3)}.`);
} finally {
  rmSync(directory, { recursive: true, force: true });
}

/**
 * The decoding table of docs/performance.md: `npm run bench -- EXPORT`, where EXPORT is the folder written by
 * `optimum-cli export onnx -m openai-community/gpt2 --task text-generation-with-past EXPORT`, so that the peer does not
 * run a graph of ours. It also checks that both runtimes give the compiled model's logits alike.
 */
import { existsSync } from "node:fs";
import { join } from "node:path";
import * as ort from "onnxruntime-node";
import { promptFeeds } from "../compiler/data/text-model.js";
import { importModel } from "../compiler/import/import.js";
import { bench, compile, type Timing } from "../compiler/index.js";
import { formatBytes, formatSeconds } from "../compiler/quantities.js";
import { InferenceSession } from "../runtime/node.js";
import { dataFile, rangeDifference, root, watchingLoad, writeTable } from "./harness.js";

const [peer] = process.argv.slice(2);
if (peer === undefined)
  throw new Error("Give the folder of Optimum's GPT-2 export; the top of bench/decoding.ts has the command.");

const output = join(root, "out", "gpt2-60");
if (!existsSync(output)) {
  const text = `model "hf:openai-community/gpt2"
    calibrate text("${dataFile("c4-sample.txt")}", samples: 16, length: 1024)
    modules blocks.*.{attn,mlp}.* { sparsity 60%; prune sparsegpt }
    modules ** { quantize int8 }`;
  await compile({ text }, { output });
}

const rows: string[][] = [];
for (const [name, model] of [
  ["60% sparse, int8", output],
  ["Optimum's export, float32", peer],
]) {
  const { result, busy } = await watchingLoad(() => bench(model, { vs: peer, engine: "onnxruntime", rounds: 5 }));
  if (busy) throw new Error("The machine is busy, so these times would mean nothing.");
  const theirs = result.vs as Timing;
  const both = (show: (timing: Timing) => string): string => `${show(result)} (${show(theirs)})`;
  rows.push([
    name,
    formatBytes(result.bytes),
    both(({ loadSeconds }) => formatSeconds(loadSeconds)),
    both(({ promptMilliseconds = 0 }) => promptMilliseconds.toFixed(0)),
    both(({ milliseconds }) => milliseconds.toFixed(1)),
    `${result.speedup?.toFixed(2)}x`,
  ]);
  console.log(rows.at(-1), result.machine);
}
writeTable(
  "docs/performance.md",
  "decoding",
  ["GPT-2 on sparsec", "Size", "Load", "Prompt, ms", "Token, ms", "Decoding speed"],
  rows,
);

const feeds = promptFeeds(
  await importModel(output),
  "The lighthouse keeper climbed the stairs, as he had done every night for",
);
const ours = await (await InferenceSession.create(output)).run(feeds);
const started = performance.now();
const stock = await ort.InferenceSession.create(join(output, "model.onnx"));
console.log(`ONNX Runtime loads the compiled model in ${formatSeconds((performance.now() - started) / 1000)}.`);
const tensors = Object.entries(feeds).map(([name, { type, data, dims }]) => [
  name,
  new ort.Tensor(type as never, data as never, dims),
]);
const theirs = await stock.run(Object.fromEntries(tensors));
const difference = rangeDifference(ours.logits.data as Float32Array, theirs.logits.data as Float32Array);
console.log(`Its logits differ from ours by ${difference.toExponential(1)} of their range.`);

// Registers a pruning method, and compiles with it from a spec that is given as an object.
//   node examples/custom-method.mjs [MODEL] [OUTPUT]
// MODEL is a causal language model, which writes its own calibration text. Ctrl-C stops the compile.
import { compile, definePruner, use } from "sparsec";

const [model = "hf:distilbert/distilgpt2", output = "out/custom-method"] = process.argv.slice(2);

const loudness = definePruner({
  stage: "prune",
  name: "loudness",
  summary: "Drops each row's smallest weights, weighing each by a power of its input's energy.",
  options: { power: { type: "number", default: 0.5, min: 0, summary: "0 ignores the inputs." } },
  patterns: ["unstructured"],
  needs: () => ["energy"],
  prune({ weight, statistics }, { sparsity }, { power }) {
    const { rows, cols, data } = weight;
    const scales = statistics.get("energy").map((energy) => energy ** power);
    const mask = new Uint8Array(rows * cols);
    for (let start = 0; start < mask.length; start += cols) {
      const scores = scales.map((scale, col) => scale * Math.abs(data[start + col]));
      const order = Uint32Array.from(scores.keys()).sort((a, b) => scores[a] - scores[b]);
      for (const col of order.subarray(Math.round(sparsity * cols))) mask[start + col] = 1;
    }
    return { mask, weight: { ...weight, data: data.map((value, at) => (mask[at] ? value : 0)) } };
  },
});

const stop = new AbortController();
process.once("SIGINT", () => stop.abort());

/** @type {import("sparsec").SpecObject} */
const spec = {
  model,
  calibrate: { self: { samples: 8, length: 64 } },
  rules: [
    { modules: "blocks.*.{attn,mlp}.*", sparsity: "50%", prune: use(loudness, { power: 0.25 }) },
    { modules: "**", quantize: "int8" },
  ],
};

let label = "";
const { bytes, sparsity } = await compile(spec, {
  output,
  methods: [loudness],
  signal: stop.signal,
  onProgress(event) {
    if (event.kind !== "work" || event.label === label) return;
    label = event.label;
    console.error(`${Math.round(event.share * 100)}% ${label}`);
  },
});
console.log(
  `Removed ${Math.round(sparsity.selected * 100)}% of the blocks' weights: ${bytes.dense} bytes became ${bytes.compiled}.`,
);

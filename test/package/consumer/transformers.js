// The package check runs this beside the installed package: Transformers.js must give our runtime's logits.
import assert from "node:assert/strict";
import { resolve } from "node:path";
import { AutoModelForCausalLM, AutoTokenizer, env } from "@huggingface/transformers";
import { compile } from "sparsec";
import { causalFeeds, InferenceSession } from "sparsec/runtime";

env.allowRemoteModels = false;

// Without some heads, the cache no longer has the shape that config.json implies.
const text = `model "bundled:tiny"
modules blocks.0.attn.* { sparsity 50%; pattern heads; prune magnitude }
modules blocks.1.mlp.* { sparsity 30%; decompose svd(whiten: false) }
modules ** { quantize int4 }`;
await compile({ text, directory: "." }, { output: "out/shrunk" });

for (const folder of [resolve("out/tiny"), resolve("out/shrunk")]) {
  const model = await AutoModelForCausalLM.from_pretrained(folder, { subfolder: "", dtype: "fp32" });
  const inputs = (await AutoTokenizer.from_pretrained(folder))("There was once a shy bear named Tom.");
  const theirs = (await model(inputs)).logits;
  const session = await InferenceSession.create(folder);
  const ours = (await session.run(causalFeeds(session.inputMetadata, Array.from(inputs.input_ids.data, Number))))
    .logits;
  assert.deepEqual(theirs.dims, ours.dims);
  const gap = ours.data.reduce((largest, value, at) => Math.max(largest, Math.abs(value - theirs.data[at])), 0);
  assert.ok(gap < 0.01, `The logits of ${folder} differ by ${gap}.`);
  const written = await model.generate({ ...inputs, max_new_tokens: 3, min_new_tokens: 3 });
  assert.equal(written.dims[1], ours.dims[1] + 3);
}

// The package check compiles this against the installed package, and runs it.
import assert from "node:assert/strict";
import { compile, inspect, type Report, run, SparsecError, type SpecObject } from "sparsec";
import { causalFeeds, InferenceSession } from "sparsec/runtime";

const spec: SpecObject = {
  model: "bundled:tiny",
  rules: [{ modules: "blocks.*.mlp.*", pattern: "2:4", prune: "magnitude", quantize: "int8" }],
};
const report: Report = await compile(spec, { output: "out/library" });
assert.ok(report.bytes.compiled < report.bytes.dense);
assert.ok((await inspect("out/library")).modules.some(({ format }) => format === "2:4 int8"));
assert.equal((await run("out/library", { prompt: "Once", maxTokens: 2 })).kind, "text");

const session = await InferenceSession.create("out/library");
const { logits } = await session.run(causalFeeds(session.inputMetadata, [1, 2, 3]));
assert.deepEqual(logits.dims.slice(0, 2), [1, 3]);
await session.release();

await assert.rejects(InferenceSession.create("out/absent"), SparsecError);

export function mistakes(): void {
  // @ts-expect-error There is no such pruner.
  compile({ model: "m", rules: [{ modules: "**", prune: "sparsgpt" }] }, { output: "out" });
  // @ts-expect-error Sizes are numbers.
  report.bytes.compiled.toUpperCase();
  // @ts-expect-error A feed is a tensor.
  session.run({ input_ids: [1, 2, 3] });
}

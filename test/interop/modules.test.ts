import { join } from "node:path";
import { beforeAll, describe, expect, it } from "vitest";
import { findModules } from "../../compiler/modules/find.js";
import { readModelFile, writeModelFile } from "../../runtime/node/onnx-file.js";
import { python, root, runPython, scratchFolder } from "../support/environment.js";
import { expectSameModules, lossless, namesOf, rewritten } from "../support/rewriting.js";
import { expectSameOutputs, randomTensor, runReference } from "../support/sessions.js";

const folder = scratchFolder();
const blocks = (...mlp) =>
  [0, 1].flatMap((n) => [
    ...[..."qkvo"].map((role) => `blocks.${n}.attn.${role}`),
    ...mlp.map((role) => `blocks.${n}.mlp.${role}`),
  ]);
const bert = ["embed.tokens", "embed.positions", "embed.types", ...blocks("up", "down")];
const gated = ["embed.tokens", ...blocks("up", "gate", "down"), "head"];
const variants = {
  bert,
  "bert-fused": bert,
  "bert-fused-half": bert,
  "llama-dynamo": gated,
  "llama-attention": gated,
  phi3: gated,
  neox: ["embed.tokens", ...blocks("up", "down"), "head"],
  "torch-encoder": blocks("up", "down"),
};

function feedsFor({ graph }) {
  const tokens = ({ name, type }) => {
    const values = Array.from({ length: 12 }, (_, i) => (name === "input_ids" ? 7 * i + 1 : Number(i < 11)));
    return {
      type,
      dims: [2, 6],
      data: type === "int64" ? BigInt64Array.from(values, BigInt) : Int32Array.from(values),
    };
  };
  return Object.fromEntries(
    graph.inputs.map((input) => [input.name, input.type === "float32" ? randomTensor([2, 6, 32]) : tokens(input)]),
  );
}

describe.skipIf(!python)("other people's exports", () => {
  beforeAll(() => void runPython(join(root, "test", "interop", "export_variants.py"), folder), 300_000);

  describe.each(Object.entries(variants))("%s", (name, names) => {
    const path = join(folder, `${name}.onnx`);

    it("has the standard names", () => {
      const modules = findModules(readModelFile(path), { num_attention_heads: 4 });
      expect(namesOf(modules).sort()).toEqual(names.toSorted());
      expect(modules.find((module) => module.role === "q").heads).toEqual({ count: 4, size: 8 });
    });

    it("keeps its results and its modules through any mix of forms", async () => {
      const model = readModelFile(path);
      const feeds = feedsFor(model);
      const expected = await runReference(path, feeds);
      const mixes = [[lossless.packed], [lossless.chain], [lossless.chain, undefined, lossless.packed, undefined]];
      for (const [number, mix] of mixes.entries()) {
        const compiled = rewritten(model, (module, index) => mix[index % mix.length]?.(module));
        expectSameOutputs(await runReference(compiled, feeds), expected, name.endsWith("half") ? 2e-2 : 1e-4);
        expectSameModules(findModules(compiled), findModules(model));
        writeModelFile(compiled, join(folder, `${name}.${number}.compiled`));
      }
    });
  });

  it("pass the onnx checker once they are rewritten", () => {
    // The fused variants are left out, because the optimizer's own output does not pass.
    const script = `import glob, onnx, sys
paths = [path for path in glob.glob(sys.argv[1] + "/*.compiled") if "fused" not in path]
for path in paths: onnx.checker.check_model(path, full_check=True)
print(len(paths))`;
    expect(runPython("-c", script, folder).trim()).toBe("18");
  });
});

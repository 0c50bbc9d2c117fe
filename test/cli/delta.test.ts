import { existsSync, renameSync, writeFileSync } from "node:fs";
import { afterEach, expect, test, vi } from "vitest";
import { main } from "../../cli/program.js";
import { fineTune } from "../support/fine-tunes.js";
import { project } from "../support/project.js";

const { path } = project();

afterEach(() => process.removeAllListeners("SIGINT"));

test("run, eval, inspect and merge find a base that has moved through --base", async () => {
  const written = vi.spyOn(process.stdout, "write").mockReturnValue(true);
  const errors = vi.spyOn(process.stderr, "write").mockReturnValue(true);
  fineTune(path("gpt2"), path("tuned"));
  writeFileSync(path("a.sparse"), 'model "tuned"\nbase "gpt2"\nmodules ** { sparsity 90%; prune dare }');
  expect(await main(["compile", path("a.sparse"), "-o", path("delta")])).toBe(0);
  renameSync(path("gpt2"), path("moved"));
  for (const [command, ...flags] of [
    ["run", "--prompt", "the", "--max-tokens", "2"],
    ["eval", "--perplexity", path("test.txt"), "--samples", "1"],
    ["merge", "-o", path("whole")],
    ["inspect"],
  ]) {
    errors.mockClear();
    expect(await main([command, path("delta"), ...flags])).toBe(1);
    expect(errors.mock.calls.join()).toMatch(/its base is missing.*--base/s);
    expect(await main([command, path("delta"), ...flags, "--base", path("moved")])).toBe(0);
  }
  expect(written.mock.calls.join()).toContain(`as a delta over ${path("moved")}`);
  expect(existsSync(path("whole", "model.onnx"))).toBe(true);
  vi.restoreAllMocks();
});

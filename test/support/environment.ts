/** What a test may need from outside the repository. A test skips when its need is missing. */
import { spawnSync } from "node:child_process";
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { afterAll } from "vitest";

export const root = fileURLToPath(new URL("../..", import.meta.url));

const dataFolder = process.env.SPARSEC_DATA ?? join(root, "..", "shared", "data");
export const hasData = existsSync(dataFolder);
export const dataFile = (name) => join(dataFolder, name);

/** An interpreter with the packages of test/interop/requirements.txt. */
export const python = process.env.SPARSEC_PYTHON;

export function runPython(...args) {
  const result = spawnSync(python, args, { encoding: "utf8", maxBuffer: 1 << 28 });
  if (result.status !== 0) throw new Error(`Python failed:\n${result.error ?? result.stderr}`);
  return result.stdout;
}

export async function hubReachable() {
  const endpoint = process.env.HF_ENDPOINT ?? "https://huggingface.co";
  const url = `${endpoint}/distilbert/distilgpt2/resolve/main/config.json`;
  const response = await fetch(url, { method: "HEAD", signal: AbortSignal.timeout(20_000) }).catch(() => undefined);
  return response?.ok ?? false;
}

/** A folder that is removed when the test file ends. Call it outside any test. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), "sparsec-"));
  afterAll(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

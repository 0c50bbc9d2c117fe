/** One cell of the methods table: GPT-2 compiled with some rules, then scored. */
import { createHash } from "node:crypto";
import { existsSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { compile, evaluate } from "../compiler/index.js";
import { dataFile, root } from "./harness.js";

export const MODEL: string = "hf:openai-community/gpt2";

export interface Cell {
  readonly perplexity: number;
  readonly bytes: number;
  /** Whether `bytes` is the plan's figure, and not that of the files. Such a cell is measured again. */
  readonly planned?: boolean;
  /** CPU time of the compile alone, on one thread. A cell without it is measured again. */
  readonly coreSeconds?: number;
  /** Whether another cell's work was in the cache, so that the time is not that of a whole compile. */
  readonly reused?: boolean;
  readonly peakBytes?: number;
  readonly machine: string;
  /** Tokens a second over the dense model's, both on our runtime. */
  readonly decoding?: number;
}

export const CACHES: string = join(root, "out", "methods", "caches");

/** Targets share their sensitivities, and rotated cells their rotations: neither depends on the size or the pattern. */
function cacheOf(rules: string): string | false {
  const shared = ["target", "rotate"].find((word) => rules.includes(word));
  return shared ? join(CACHES, shared) : false;
}

export function artifactOf(rules: string): string {
  return join(root, "out", "methods", createHash("sha256").update(rules).digest("hex").slice(0, 12));
}

/** One thread never waits for another, so its CPU time changes little when cells run side by side. */
export async function measureCell(rules: string, keep: boolean): Promise<Cell> {
  const output = artifactOf(rules);
  const text = `model "${MODEL}"\ncalibrate text("c4-sample.txt", samples: 16, length: 1024)\n${rules}`;
  const directory = dirname(dataFile("c4-sample.txt"));
  const cache = cacheOf(rules);
  const reused = cache && existsSync(cache);
  const before = process.cpuUsage();
  const report = await compile({ text, directory }, { output, threads: 1, cache });
  const { user, system } = process.cpuUsage(before);
  const peakBytes = process.resourceUsage().maxRSS * 1024;
  const perplexity = { file: dataFile("wikitext2-test.txt"), samples: 32, length: 1024 };
  const { metrics } = await evaluate(output, { metrics: { perplexity }, threads: 1 });
  if (!keep) rmSync(output, { recursive: true });
  return {
    perplexity: metrics.perplexity,
    bytes: report.bytes.compiled,
    coreSeconds: Math.round((user + system) / 1e6),
    ...(reused && { reused }),
    peakBytes,
    machine: `${report.machine.cpu}, ${report.machine.kernels}`,
  };
}

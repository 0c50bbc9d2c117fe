/**
 * The GPT-2 tables of docs/results.md: `npm run bench:methods [-- FILTER]`. It resumes from bench/results/methods.json,
 * and times again whatever was timed on a busy machine. `--fresh` measures the matching cells anew.
 */
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { compile, evaluate } from "../compiler/index.js";
import { formatBytes } from "../compiler/quantities.js";
import { dataFile, Results, watchingLoad, writeTable } from "./harness.js";
import { rows, type Setting, settings, wholeModels } from "./method-rows.js";

interface Cell {
  readonly perplexity: number;
  readonly bytes: number;
  /** Of the compile alone. Absent when the machine was busy. */
  readonly seconds?: number;
  readonly peakBytes: number;
  readonly machine: string;
  readonly sha256: string;
}

const MODEL = "hf:openai-community/gpt2";
const results = new Results<Cell>("methods");
const ruleOf = (clauses: string, setting: Setting): string =>
  `modules blocks.*.{attn,mlp}.* { ${settings[setting]}; ${clauses} }`;
const columns = Object.keys(settings) as Setting[];

async function measure(rules: string, fresh: boolean): Promise<void> {
  const output = mkdtempSync(join(tmpdir(), "sparsec-"));
  try {
    const text = `model "${MODEL}"\ncalibrate text("c4-sample.txt", samples: 16, length: 1024)\n${rules}`;
    const directory = join(dataFile("c4-sample.txt"), "..");
    const { result: report, busy } = await watchingLoad(() => compile({ text, directory }, { output }));
    const peakBytes = process.resourceUsage().maxRSS * 1024;
    const sha256 = createHash("sha256")
      .update(readFileSync(join(output, "model.onnx")))
      .digest("hex");
    const earlier = results.all()[rules];
    const metrics = { perplexity: { file: dataFile("wikitext2-test.txt"), samples: 32, length: 1024 } };
    const perplexity =
      !fresh && earlier?.sha256 === sha256
        ? earlier.perplexity
        : (await evaluate(output, { metrics })).metrics.perplexity;
    const { cpu, kernels, threads } = report.machine;
    const machine = `${cpu}, ${kernels}, ${threads} threads`;
    const seconds = busy ? undefined : report.seconds;
    results.set(rules, { perplexity, bytes: report.bytes.compiled, seconds, peakBytes, machine, sha256 });
  } finally {
    rmSync(output, { recursive: true, force: true });
  }
}

function writeTables(): void {
  const all = results.all();
  const score = (cell?: Cell): string => cell?.perplexity.toPrecision(cell.perplexity < 1e5 ? 5 : 3) ?? "";
  const time = (cell?: Cell): string => (cell?.seconds === undefined ? "" : `${Math.round(cell.seconds)} s`);
  const size = (cell?: Cell): string => (cell ? formatBytes(cell.bytes) : "");
  const methodRows = rows.flatMap(({ clauses }) => {
    const cells = columns.map((setting) => all[ruleOf(clauses, setting)]);
    return cells.some(Boolean)
      ? [[`\`${clauses}\``, ...cells.flatMap((cell) => [score(cell), size(cell), time(cell)])]]
      : [];
  });
  writeTable(
    "docs/results.md",
    "methods",
    ["Clauses", ...columns.flatMap((name) => [name, "Size", "Time"])],
    methodRows,
  );
  const wholeRows = Object.entries(wholeModels).flatMap(([name, rules]) =>
    all[rules] ? [[name, score(all[rules]), size(all[rules]), rules ? time(all[rules]) : ""]] : [],
  );
  writeTable("docs/results.md", "whole", ["GPT-2", "Perplexity", "Size", "Time"], wholeRows);
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { cell: { type: "string" }, fresh: { type: "boolean", default: false } },
});

if (values.cell !== undefined) await measure(values.cell, values.fresh);
else {
  dataFile("wikitext2-test.txt");
  const cells = [
    ...Object.values(wholeModels),
    ...rows.flatMap((row) => (row.settings ?? columns).map((setting) => ruleOf(row.clauses, setting))),
  ];
  for (const rules of cells.filter((text) => new RegExp(positionals[0] ?? "").test(text))) {
    if (!values.fresh && results.all()[rules]?.seconds !== undefined) continue;
    // A process of its own, so that peak memory is this cell's.
    const flags = [`--cell=${rules}`, ...(values.fresh ? ["--fresh"] : [])];
    const { status } = spawnSync(process.execPath, [...process.execArgv, process.argv[1], ...flags], {
      stdio: "inherit",
    });
    if (status !== 0) process.exitCode = 1;
    console.log(rules || "dense", results.all()[rules]);
    writeTables();
  }
  writeTables();
}

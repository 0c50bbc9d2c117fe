import { basename, extname, join } from "node:path";
import type { Command } from "commander";
import { compile, type Report, type RequirementReport } from "../../compiler/index.js";
import { formatBytes, formatNames, formatScore, formatSeconds, formatShare } from "../../compiler/quantities.js";
import { type CommonFlags, exitCodes, specCommand, specOptions } from "../options.js";
import { paint, plain, print, printJson, showDiagnostics, table } from "../terminal.js";

function requirementLine({ text, subject, actual, limit, met }: RequirementReport): string {
  const format = { size: formatBytes, sparsity: formatShare }[subject] ?? formatScore;
  const verdict = met ? paint.green("met") : paint.red("NOT MET");
  return `require ${plain(text)}: ${verdict} (${format(actual)} against ${format(limit)})`;
}

function noteLines({ modules, notes }: Report): string[] {
  const texts = new Set(modules.flatMap((module) => module.notes));
  const holders = (text: string): string[] =>
    modules.filter((module) => module.notes.includes(text)).map(({ name }) => name);
  const lines = [...notes, ...[...texts].map((text) => `${formatNames(holders(text))}: ${text}`)];
  const shown = lines.length > 6 ? [...lines.slice(0, 5), `${lines.length - 5} more are in report.json.`] : lines;
  return shown.map((line) => `note: ${plain(line)}`);
}

function summarize(report: Report, output: string): void {
  const { bytes, sparsity, metrics } = report;
  const change = (dense: number, compiled: number): string =>
    dense === 0 ? "" : `${compiled >= dense ? "+" : ""}${formatShare(compiled / dense - 1)}`;
  const ratio = bytes.dense / bytes.compiled;
  const shrink = ratio >= 1.05 ? `${ratio.toFixed(1)}x smaller` : change(bytes.dense, bytes.compiled);
  const rows = [
    ["size", formatBytes(bytes.dense), formatBytes(bytes.compiled), shrink],
    ...Object.entries(metrics).map(([name, { dense, compiled }]) => [
      name,
      formatScore(dense),
      formatScore(compiled),
      change(dense, compiled),
    ]),
  ];
  print(table(["", ">dense", ">compiled", ""], rows), "");
  if (sparsity.model > 0) {
    print(
      `Removed ${formatShare(sparsity.selected)} of the selected weights, ${formatShare(sparsity.model)} of the model.`,
    );
  }
  print(
    ...noteLines(report),
    ...report.requirements.map(requirementLine),
    `Wrote ${plain(output)} in ${formatSeconds(report.seconds)}.`,
  );
}

export function addCompile(program: Command): void {
  specCommand(program, "compile", "compress a model as a spec says")
    .option("-o, --output <folder>", "where to write the model and its report (default: out/NAME)")
    .action(async (spec: string, flags: CommonFlags & { output?: string }) => {
      const output = flags.output ?? join("out", basename(spec, extname(spec)));
      const report = await compile(spec, {
        ...specOptions(flags),
        output,
        onPlan: ({ source, diagnostics }) => showDiagnostics(source, diagnostics),
      });
      if (flags.json) printJson(report);
      else summarize(report, output);
      if (report.requirements.some(({ met }) => !met)) process.exitCode = exitCodes.requirementUnmet;
    });
}

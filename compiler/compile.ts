/** The whole pipeline: parse, import, check, plan, execute block by block, emit, evaluate, report. */

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Model } from "../runtime/onnx/ir.js";
import { type Analysis, analyze, type SpecOptions } from "./analyze.js";
import { writeArtifact } from "./emit/artifact.js";
import { checkOutput, REPORT_FILE, writeOutput } from "./emit/output.js";
import { compress } from "./execute/compress.js";
import { measureSpeed, useThreads } from "./machine.js";
import { type Effort, effortOf } from "./plan/effort.js";
import { type PlanResult, previewOf } from "./preview.js";
import { Task } from "./progress.js";
import { moduleReports, overallSparsity } from "./report/modules.js";
import { withRemovals } from "./report/removals.js";
import type { MetricReport, Report } from "./report/report.js";
import { judgeRequirements } from "./report/requirements.js";
import { bridgeReports } from "./report/rotations.js";
import type { SpecInput } from "./spec-input.js";
import { version } from "./version.js";

export interface CompileOptions extends SpecOptions {
  /** The folder to write. An earlier output in it is replaced only when this compile has succeeded. */
  readonly output: string;
  /** Called with the plan and the spec's warnings before the work starts. */
  readonly onPlan?: (plan: PlanResult) => void;
}

async function evaluate(analysis: Analysis, model: Model, effort: Effort, task: Task): Promise<Report["metrics"]> {
  const original = analysis.imported.model;
  const results: Record<string, MetricReport> = {};
  for (const [name, metric] of analysis.metrics) {
    const cost = effort.metrics.get(name) ?? 0;
    const dense = await metric.measure(original, original, task.part(`${name}, dense`, cost));
    const compiled = await metric.measure(model, original, task.part(`${name}, compiled`, cost));
    results[name] = { dense, compiled, higherIsBetter: metric.higherIsBetter, data: metric.provenance };
  }
  return results;
}

/**
 * Compiles a spec into a folder. A faulty spec throws a SpecError, and other bad input a SparsecError.
 * An unmet `require` does not throw: the output is written, and the report's `requirements` say so.
 */
export async function compile(input: SpecInput, options: CompileOptions): Promise<Report> {
  const started = performance.now();
  const secondsSince = (time: number): number => Math.round(performance.now() - time) / 1000;
  const machine = useThreads(options.threads);
  const analysis = await analyze(input, options);
  const { spec, imported, plan, data } = analysis;
  checkOutput(options.output, [...imported.files(imported.model).keys(), ...imported.companions.keys(), REPORT_FILE]);

  const effort = effortOf(plan, data, analysis.metrics);
  const preview = previewOf(analysis, effort, measureSpeed());
  options.onPlan?.(preview);
  const task = Task.start(options, machine.threads, preview.seconds).divided(effort.total);
  const compressed = await compress(imported, plan, data, effort, task);
  const { model, outcomes, notes } = compressed;

  return writeOutput(options.output, async (folder) => {
    const artifact = writeArtifact(imported, model, folder);
    const evaluationStarted = performance.now();
    const metrics = await evaluate(analysis, model, effort, task);
    const modules = [
      ...withRemovals(moduleReports(compressed.plan, outcomes), compressed.removals),
      ...bridgeReports(plan, compressed.bridges),
    ];
    const results = {
      bytes: { dense: imported.bytes, compiled: artifact.bytes },
      sparsity: overallSparsity(modules),
      metrics,
    };
    const report: Report = {
      sparsec: version,
      model: { reference: imported.reference, revision: imported.revision },
      ...results,
      requirements: judgeRequirements(spec.requirements, results),
      calibration: effort.calibrates ? data?.provenance : undefined,
      seconds: secondsSince(started),
      evaluationSeconds: secondsSince(evaluationStarted),
      machine,
      warnings: analysis.warnings.map((warning) => warning.message),
      notes,
      files: artifact.files,
      modules,
    };
    writeFileSync(join(folder, REPORT_FILE), `${JSON.stringify(report, undefined, 2)}\n`);
    await task.part("done", effort.total).progress(1);
    return report;
  });
}

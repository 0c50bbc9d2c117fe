import { Command, CommanderError } from "commander";
import { SparsecError, SpecError, version } from "../compiler/index.js";
import { addBench } from "./commands/bench.js";
import { addCache } from "./commands/cache.js";
import { addCheck } from "./commands/check.js";
import { addCompile } from "./commands/compile.js";
import { addDoctor } from "./commands/doctor.js";
import { addEval } from "./commands/eval.js";
import { addFmt } from "./commands/fmt.js";
import { addInit } from "./commands/init.js";
import { addInspect } from "./commands/inspect.js";
import { addLsp } from "./commands/lsp.js";
import { addMerge } from "./commands/merge.js";
import { addMethods } from "./commands/methods.js";
import { addPlan } from "./commands/plan.js";
import { addRun } from "./commands/run.js";
import { addSweep } from "./commands/sweep.js";
import { addWorker } from "./commands/worker.js";
import { exitCodes } from "./options.js";
import { printJson, showDiagnostics, showError, tell } from "./terminal.js";

const commands = [
  addInit,
  addCompile,
  addCheck,
  addPlan,
  addSweep,
  addInspect,
  addRun,
  addEval,
  addBench,
  addMerge,
  addFmt,
  addMethods,
  addLsp,
  addCache,
  addWorker,
  addDoctor,
];

function fail(error: unknown, json: boolean): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : exitCodes.badUsage;
  if (error instanceof Error && error.name === "AbortError") {
    tell("Stopped.");
    return exitCodes.interrupted;
  }
  if (!(error instanceof SparsecError)) throw error;
  const { code, message, hint } = error;
  const diagnostics = error instanceof SpecError ? error.diagnostics : undefined;
  if (error instanceof SpecError) showDiagnostics(error.source, error.diagnostics);
  else showError(code, message, hint);
  if (json) printJson({ ok: false, error: { code, message, hint }, diagnostics });
  return exitCodes.badInput;
}

/** Runs one command and gives its exit code. */
export async function main(args: readonly string[]): Promise<number> {
  const program = new Command("sparsec")
    .description("Compresses neural networks from a short spec, and runs the result.")
    .version(version)
    .exitOverride()
    .showHelpAfterError("Add --help for the options.");
  for (const add of commands) add(program);
  try {
    await program.parseAsync(args, { from: "user" });
    return Number(process.exitCode ?? 0);
  } catch (error) {
    return fail(error, args.includes("--json"));
  }
}

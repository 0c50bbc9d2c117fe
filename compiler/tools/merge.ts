/** `sparsec merge`: a delta and its base, written as one standalone model. */
import { writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { SparsecError } from "../../runtime/errors.js";
import { type BaseOption, openModel } from "../delta/open.js";
import { writeArtifact } from "../emit/artifact.js";
import { checkOutput, REPORT_FILE, writeOutput } from "../emit/output.js";
import { useThreads } from "../machine.js";
import { downloadOptions, type RunOptions } from "../progress.js";
import { version } from "../version.js";

export interface MergeOptions extends RunOptions, BaseOption {
  /** The folder to write. */
  readonly output: string;
}

/** Also written as the folder's `report.json`. */
export interface Merged {
  readonly sparsec: string;
  readonly delta: string;
  readonly base: string;
  readonly bytes: { readonly delta: number; readonly merged: number };
  readonly files: Readonly<Record<string, number>>;
}

export async function merge(reference: string, options: MergeOptions): Promise<Merged> {
  useThreads(options.threads);
  const opened = await openModel(reference, { ...downloadOptions(options), base: options.base });
  const { delta, model, companions, paths = [] } = opened;
  if (!delta) {
    const hint = "Give the folder that was compiled from a spec with a `base` statement.";
    throw new SparsecError("not-a-delta", `${reference} is a whole model, so there is nothing to merge.`, hint);
  }
  if (paths.some((path) => dirname(path) === resolve(options.output))) {
    const message = `Merging into ${options.output} would replace the delta or its base.`;
    throw new SparsecError("output-occupied", message, "Choose another folder with -o.");
  }
  checkOutput(options.output, [...opened.files(model).keys(), ...companions.keys(), REPORT_FILE]);
  return writeOutput(options.output, async (folder) => {
    const { bytes, files } = writeArtifact(opened, model, folder);
    const sizes = { delta: opened.bytes, merged: bytes };
    const result: Merged = { sparsec: version, delta: reference, base: delta.base, bytes: sizes, files };
    writeFileSync(join(folder, REPORT_FILE), `${JSON.stringify(result, undefined, 2)}\n`);
    return result;
  });
}

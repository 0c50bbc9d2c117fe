/** Writes the output folder so that a failure at any point leaves an earlier output as it was. */

import { accessSync, constants, existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync } from "node:fs";
import { dirname, join, relative, resolve, sep } from "node:path";
import { SparsecError } from "../../runtime/errors.js";
import { isRunning } from "../system.js";

export const REPORT_FILE = "report.json";
const STAGING_PREFIX = ".sparsec-staging-";

function fileError(folder: string, error: unknown): unknown {
  const { code, message } = error as NodeJS.ErrnoException;
  if (error instanceof SparsecError || typeof code !== "string" || !/^E[A-Z]+$/.test(code)) return error;
  const hint = code === "ENOSPC" ? "Free some disk space and compile again." : "Choose another folder with -o.";
  return new SparsecError("output-unwritable", `Cannot write to ${folder}: ${message}`, hint);
}

/** The files of an earlier compile into this folder, or undefined if there was none. */
function earlierFiles(folder: string): string[] | undefined {
  try {
    const report = JSON.parse(readFileSync(join(folder, REPORT_FILE), "utf8"));
    if (typeof report.sparsec !== "string") return undefined;
    const inside = (name: string): boolean => resolve(folder, name).startsWith(resolve(folder) + sep);
    return Object.keys(report.files).filter(inside);
  } catch {
    return undefined;
  }
}

/** Fails before any work if the folder cannot be written, or if writing it would replace files that are not ours. */
export function checkOutput(folder: string, names: readonly string[]): void {
  try {
    let existing = resolve(folder);
    while (!existsSync(existing)) existing = dirname(existing);
    readdirSync(existing);
    accessSync(existing, constants.W_OK);
  } catch (error) {
    throw fileError(folder, error);
  }
  const earlier = earlierFiles(folder);
  const ours = new Set(earlier && [...earlier, REPORT_FILE]);
  const foreign = names.find((name) => !ours.has(name) && existsSync(join(folder, name)));
  if (foreign) {
    const message = `${join(folder, foreign)} was not written by sparsec, and compiling would replace it.`;
    throw new SparsecError("output-occupied", message, "Choose another folder with -o, or move the file.");
  }
}

/** A killed compile cannot clean up after itself. */
function removeAbandoned(folder: string): void {
  for (const name of readdirSync(folder)) {
    if (name.startsWith(STAGING_PREFIX) && !isRunning(Number.parseInt(name.slice(STAGING_PREFIX.length), 10))) {
      rmSync(join(folder, name), { recursive: true, force: true });
    }
  }
}

function publish(staging: string, folder: string): void {
  const stale = new Set(earlierFiles(folder));
  const names = readdirSync(staging, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => relative(staging, join(entry.parentPath, entry.name)).split(sep).join("/"));
  // The report goes first: it marks the folder as ours, should the process die between two renames.
  for (const name of [REPORT_FILE, ...names.filter((other) => other !== REPORT_FILE)]) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    renameSync(join(staging, name), join(folder, name));
    stale.delete(name);
  }
  for (const name of stale) rmSync(join(folder, name), { force: true });
}

let stagings = 0;

/** Calls `write` with an empty folder, and moves its files into `folder` once it has succeeded. */
export async function writeOutput<Result>(
  folder: string,
  write: (staging: string) => Promise<Result>,
): Promise<Result> {
  const staging = join(folder, `${STAGING_PREFIX}${process.pid}-${stagings++}`);
  let created: string | undefined;
  try {
    created = mkdirSync(folder, { recursive: true });
    removeAbandoned(folder);
    mkdirSync(staging);
    const result = await write(staging);
    publish(staging, folder);
    return result;
  } catch (error) {
    if (created && readdirSync(folder).length <= 1) rmSync(folder, { recursive: true, force: true });
    throw fileError(folder, error);
  } finally {
    if (existsSync(staging)) rmSync(staging, { recursive: true, force: true });
  }
}

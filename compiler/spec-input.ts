import { statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { type Diagnostic, formatDiagnostic, limits, locate, type Source } from "../dsl/index.js";
import { SparsecError } from "../runtime/errors.js";
import { readTextFile } from "./data/decode-text.js";
import { accessing } from "./data/files.js";
import { formatBytes } from "./quantities.js";

/** The path of a spec file, or a spec's text with the folder that its paths start from. */
export type SpecInput = string | { readonly text: string; readonly file?: string; readonly directory?: string };

/** A diagnostic with its place spelled out. Lines and columns count from 1. */
export interface LocatedDiagnostic extends Diagnostic {
  readonly file: string;
  readonly line: number;
  readonly column: number;
}

export function locateDiagnostics(source: Source, diagnostics: readonly Diagnostic[]): LocatedDiagnostic[] {
  return diagnostics
    .toSorted((a, b) => a.span.start - b.span.start)
    .map((diagnostic) => ({ ...diagnostic, file: source.file, ...locate(source, diagnostic.span.start) }));
}

/** A spec with errors. Its message shows every diagnostic under its source line. */
export class SpecError extends SparsecError {
  override readonly name: string = "SpecError";

  constructor(
    readonly source: Source,
    readonly diagnostics: readonly LocatedDiagnostic[],
  ) {
    super("spec-invalid", diagnostics.map((diagnostic) => formatDiagnostic(source, diagnostic)).join("\n\n"));
  }
}

/** UTF-32 takes four bytes for each character. */
const LARGEST_FILE = 4 * limits.characters;

export function readSpec(input: SpecInput): { source: Source; directory: string } {
  if (typeof input !== "string") {
    return { source: { file: input.file ?? "spec", text: input.text }, directory: resolve(input.directory ?? ".") };
  }
  const size = /\.(onnx|safetensors)$/i.test(input) ? Infinity : accessing(input, () => statSync(input).size);
  if (size > LARGEST_FILE) {
    const message = `${input} is not a spec: a spec is a text file of at most ${formatBytes(limits.characters)}.`;
    throw new SparsecError("spec-too-large", message, 'A model is named inside a spec, as in model "model.onnx".');
  }
  return { source: { file: input, text: readTextFile(input) }, directory: dirname(resolve(input)) };
}

import { SparsecError } from "../../runtime/errors.js";

export interface Row {
  /** Where it starts in the file, from 1. */
  readonly line: number;
  /** Without spaces around them. A short row lacks its last cells. */
  readonly cells: readonly string[];
}

/** Records from a CSV, TSV or JSON file, without blank rows and titles. */
export interface Table {
  readonly file: string;
  readonly header?: readonly string[];
  readonly width: number;
  readonly rows: readonly Row[];
}

export function tableError(file: string, line: number, problem: string, hint?: string): SparsecError {
  return new SparsecError("data-invalid", `${file}, line ${line}: ${problem}`, hint);
}

/** Column names are compared without case, spaces and punctuation. */
export function foldName(name: string): string {
  return name
    .normalize("NFKC")
    .toLowerCase()
    .replace(/[\s_.:-]/g, "");
}

/** A cell's number, with a decimal point or a decimal comma. `1,234` could be either and is not one. */
export function numberIn(cell: string): number | undefined {
  const plain = cell.normalize("NFKC").replace("−", "-");
  if (!/^[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?$/i.test(plain) || /^[+-]?[1-9]\d{0,2},\d{3}$/.test(plain))
    return undefined;
  const value = Number(plain.replace(",", "."));
  return Number.isFinite(value) ? value : undefined;
}

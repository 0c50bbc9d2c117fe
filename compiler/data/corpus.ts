/** A text file of any supported format, as running text or as records. */

import { basename, extname } from "node:path";
import type { OptionSpecs, Options } from "../../dsl/catalogue.js";
import { SparsecError } from "../../runtime/errors.js";
import { resolvePath } from "../system.js";
import { Columns, type Part, usualNames } from "./columns.js";
import { readTextFile } from "./decode-text.js";
import { readDelimited } from "./delimited.js";
import { sha256 } from "./files.js";
import { readJsonTable } from "./json-table.js";
import type { Provenance } from "./source.js";
import { foldName, type Row, type Table } from "./table.js";

/** The options of every source and metric that reads text. */
export const corpusOptions = {
  column: { type: "string", summary: "The column of a table that holds the text, by name or by number from 1." },
  pair: { type: "string", summary: "The column that holds the second text of a pair." },
  format: {
    type: "choice",
    choices: ["text", "jsonl", "csv", "tsv"],
    summary: "The file's format. Default: by its extension.",
  },
  separator: { type: "string", summary: "The character between a table's fields, or `tab`. Default: detected." },
  header: { type: "boolean", summary: "Whether a table's first row names its columns. Default: detected." },
  encoding: { type: "string", summary: "The code page of a file that is not Unicode, such as windows-1252." },
} as const satisfies OptionSpecs;

type CorpusOptions = Partial<Options<typeof corpusOptions>> & Partial<Record<Part, string>> & { file: string };

export interface TextRecord {
  readonly text: string;
  readonly pair?: string;
}

export interface Corpus {
  readonly path: string;
  /** Plain text as it stands, or a table's texts one to a line. */
  text(): string;
  /** A table's rows, or the lines of plain text, without the empty ones. */
  records(): TextRecord[];
  /** The label of one of those records as it is written, and where. */
  labelOf(record: TextRecord): [label: string, place: string];
  readonly provenance: Provenance;
}

const formats = new Map([
  ...[".jsonl", ".ndjson", ".json"].map((extension) => [extension, "jsonl"] as const),
  ...[".csv", ".tsv", ".tab"].map((extension) => [extension, "csv"] as const),
]);

function separatorOf(written: string | undefined): string | undefined {
  const separator = written === "tab" || written === "\\t" ? "\t" : written;
  if (separator === undefined || /^[^"\r\n]$/.test(separator)) return separator;
  throw new SparsecError(
    "data-option",
    `The separator "${written}" is not one character.`,
    'Write it like ";" or tab.',
  );
}

function open(options: CorpusOptions, directory: string, needsTable: boolean) {
  const path = resolvePath(directory, options.file);
  const content = readTextFile(path, options.encoding);
  const empty = new SparsecError("data-empty", `${path} holds no text.`, "Give a file with some text in it.");
  if (content.trim() === "") throw empty;
  // The hash is of the decoded text, so it is the same however the file was saved.
  const provenance = { file: basename(path), sha256: sha256(content) };

  const given = [options.column, options.pair, options.label, options.score].filter((name) => name !== undefined);
  const tabular = needsTable || given.length > 0 || options.separator !== undefined || options.header !== undefined;
  const unnamed = /^\s*\{\s*".*\}[ \t]*(\n|$)/.test(content.slice(0, 1_000_000)) ? "jsonl" : tabular ? "csv" : "text";
  const format = options.format ?? formats.get(extname(path).toLowerCase()) ?? unnamed;
  if (format === "text") return { path, content, provenance };

  const names = [...Object.values(usualNames).flat(), ...given.filter((name) => !/^\d+$/.test(name)).map(foldName)];
  const separator = separatorOf(options.separator) ?? (options.format === "tsv" ? "\t" : undefined);
  const dialect = { separator, header: options.header, knownNames: new Set(names) };
  const table = format === "jsonl" ? readJsonTable(content, path) : readDelimited(content, path, dialect);
  if (table.rows.length === 0) throw empty;
  return { path, content, provenance, table };
}

const noLabels = (path: string): SparsecError =>
  new SparsecError("data-option", `${path} is read as plain text, which has no labels.`, "Use CSV, TSV or JSONL.");

export function readCorpus(options: CorpusOptions, directory: string): Corpus {
  const { path, content, provenance, table } = open(options, directory, false);
  if (table === undefined) {
    const records = (): TextRecord[] =>
      content.split("\n").flatMap((line) => (line.trim() ? { text: line.trim() } : []));
    const labelOf = (): never => {
      throw noLabels(path);
    };
    return { path, provenance, text: () => content, records, labelOf };
  }
  const columns = new Columns(table, options);
  const { column, pair } = columns.texts();
  const rows = table.rows.filter(({ cells }) => cells[column]);
  const records = rows.map(({ cells }) => ({
    text: cells[column],
    pair: (pair !== undefined && cells[pair]) || undefined,
  }));
  if (records.length === 0) {
    throw new SparsecError("data-empty", `Column ${column + 1} of ${path} is empty.`, "Name another with `column:`.");
  }
  const text = (): string => records.map(({ text, pair }) => (pair ? `${text}\n${pair}\n` : `${text}\n`)).join("");
  const sources = new Map<TextRecord, Row>(records.map((record, index) => [record, rows[index]]));
  const labelOf = (record: TextRecord): [string, string] => {
    const row = sources.get(record) as Row;
    return [columns.cell(row, columns.required("label")), `${table.file}, line ${row.line}`];
  };
  return { path, provenance, text, records: () => records, labelOf };
}

/** For metrics, which need labels or scores beside the text. */
export function readTable(
  options: CorpusOptions,
  directory: string,
): { table: Table; columns: Columns; provenance: Provenance } {
  const { path, table, provenance } = open(options, directory, true);
  if (table) return { table, columns: new Columns(table, options), provenance };
  throw noLabels(path);
}

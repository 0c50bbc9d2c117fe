/** Decides which column of a table plays which part: as the user says, else by its name, else by what it holds. */
import { listOf, nearest } from "../../dsl/suggest.js";
import { SparsecError } from "../../runtime/errors.js";
import { foldName, numberIn, type Row, type Table, tableError } from "./table.js";

/** Folded, likeliest first. */
export const usualNames = {
  column: [
    "text",
    "sentence",
    "content",
    "document",
    "sentence1",
    "text1",
    "texta",
    "sentencea",
    "premise",
    "question1",
    "prompt",
  ],
  pair: ["sentence2", "text2", "textb", "sentenceb", "textpair", "hypothesis", "question2"],
  label: ["label", "labels", "class", "goldlabel", "sentiment", "category", "target"],
  score: ["score", "similarity", "similarityscore", "relatednessscore", "label"],
} as const;

/** Each is also the name of the option that sets it. */
export type Part = keyof typeof usualNames;

export class Columns {
  readonly #chosen = new Map<Part, number>();

  constructor(
    private readonly table: Table,
    given: Partial<Record<Part, string>>,
  ) {
    for (const part of Object.keys(usualNames) as Part[]) {
      if (given[part] !== undefined) this.#chosen.set(part, this.#lookUp(given[part]));
    }
  }

  /** The text, and the second text of a pair if there is one. */
  texts(): { column: number; pair?: number } {
    const explicit = this.#chosen.has("column");
    const column = this.#named("column");
    const pair = explicit ? this.#chosen.get("pair") : this.#named("pair");
    if (column !== undefined) return { column, pair };
    const worded = this.#free((cell) => numberIn(cell) === undefined);
    const prose = this.#free((cell) => /\s/.test(cell) || cell.length > 20);
    const candidates = prose.length > 0 ? prose : worded;
    if (candidates.length !== 1 && (candidates.length !== 2 || pair !== undefined)) throw this.#unclear("column");
    this.#chosen.set("column", candidates[0]);
    if (candidates.length === 2) this.#chosen.set("pair", candidates[1]);
    return { column: candidates[0], pair: this.#chosen.get("pair") };
  }

  /** A column that must be there. Call `texts` first, so that this may be the only one left. */
  required(part: Exclude<Part, "column">): number {
    const named = this.#named(part);
    if (named !== undefined) return named;
    const candidates = this.#free((cell) => part === "label" || (numberIn(cell) !== undefined) === (part === "score"));
    if (candidates.length !== 1) throw this.#unclear(part);
    this.#chosen.set(part, candidates[0]);
    return candidates[0];
  }

  cell(row: Row, column: number): string {
    if (row.cells[column]) return row.cells[column];
    const name = this.table.header?.[column] || `column ${column + 1}`;
    throw tableError(this.table.file, row.line, `there is no value for ${name}.`, "Fill it in, or remove the row.");
  }

  #lookUp(written: string): number {
    const { file, header = [], width } = this.table;
    const named = header.findIndex((name) => foldName(name) === foldName(written));
    if (named >= 0) return named;
    if (/^\d+$/.test(written) && Number(written) >= 1 && Number(written) <= width) return Number(written) - 1;
    const close = nearest(written, header);
    throw new SparsecError(
      "data-column",
      `${file} has no column "${written}".`,
      close ? `Did you mean "${close}"?` : this.#choices(),
    );
  }

  #named(part: Part): number | undefined {
    const names = this.table.header?.map(foldName) ?? [];
    const taken = [...this.#chosen.values()];
    const found = usualNames[part]
      .map((name) => names.indexOf(name))
      .find((column) => column >= 0 && !taken.includes(column));
    if (!this.#chosen.has(part) && found !== undefined) this.#chosen.set(part, found);
    return this.#chosen.get(part);
  }

  /** The columns without a part yet in which most cells pass `test`. */
  #free(test: (cell: string) => boolean): number[] {
    const rows = this.table.rows.slice(0, 200);
    const taken = [...this.#chosen.values()];
    return Array.from({ length: this.table.width }, (_, column) => column).filter(
      (column) =>
        !taken.includes(column) &&
        rows.filter(({ cells }) => cells[column] && test(cells[column])).length > rows.length / 2,
    );
  }

  #choices(): string {
    const { header, width } = this.table;
    return header ? `Its columns are ${listOf(header)}.` : `It has no header; its columns are numbered 1 to ${width}.`;
  }

  #unclear(part: Part): SparsecError {
    const what = { column: "text", pair: "second text", label: "label", score: "score" }[part];
    const message = `It is not clear which column of ${this.table.file} holds the ${what}.`;
    return new SparsecError("data-column", message, `Name it with \`${part}:\`. ${this.#choices()}`);
  }
}

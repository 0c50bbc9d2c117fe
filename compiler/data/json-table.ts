/** JSON Lines, or one JSON array, as a table. */
import { isObject } from "../import/json.js";
import { foldName, type Table, tableError } from "./table.js";

const maximumFields = 1000;

function parseRecords(text: string, file: string): { line: number; record: unknown }[] {
  try {
    const whole: unknown = JSON.parse(text);
    return [whole].flat().map((record, index) => ({ line: index + 1, record }));
  } catch {
    // More than one value: one on each line.
  }
  return text.split("\n").flatMap((content, index) => {
    if (content.trim() === "") return [];
    try {
      return [{ line: index + 1, record: JSON.parse(content) }];
    } catch (error) {
      const hint = "Write one JSON object on each line, or one array of them in the file.";
      throw tableError(file, index + 1, `this is not JSON (${(error as Error).message}).`, hint);
    }
  });
}

export function readJsonTable(text: string, file: string): Table {
  const header: string[] = [];
  const columns = new Map<string, number>();
  const rows = parseRecords(text, file).map(({ line, record }) => {
    const cells: string[] = [];
    const fields = Object.entries(isObject(record) ? record : { text: record });
    if (Array.isArray(record)) throw tableError(file, line, "this record is a list.", 'Write it like {"text": "..."}.');
    for (const [key, value] of fields) {
      if (typeof value === "object") continue;
      const column = columns.get(foldName(key)) ?? header.push(key) - 1;
      if (column >= maximumFields)
        throw tableError(file, line, `the records have over ${maximumFields} different fields.`);
      columns.set(foldName(key), column);
      cells[column] = String(value).trim();
    }
    return { line, cells };
  });
  return { file, header, width: header.length, rows: rows.filter(({ cells }) => cells.some(Boolean)) };
}

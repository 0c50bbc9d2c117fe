import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { readCorpus, readTable } from "../../../compiler/data/corpus.js";
import { decodeText } from "../../../compiler/data/decode-text.js";
import { SparsecError } from "../../../runtime/errors.js";
import { writeFile } from "../../support/data.js";
import { scratchFolder } from "../../support/environment.js";

const folder = scratchFolder();

describe("decoding", () => {
  const clean = "one\ncafé “two”\n";
  const utf16 = (text) => Buffer.from(text, "utf16le");
  const legacy = Buffer.from("one\ncaf\xe9 \x93two\x94\n", "latin1");

  test.each([
    ["a byte-order mark", Buffer.from(`\uFEFF${clean}`)],
    ["CRLF", Buffer.from(clean.replaceAll("\n", "\r\n"))],
    ["CR", Buffer.from(clean.replaceAll("\n", "\r"))],
    ["UTF-16", utf16(`\uFEFF${clean}`)],
    ["big-endian UTF-16", utf16(`\uFEFF${clean}`).swap16()],
    ["unmarked UTF-16", utf16(clean)],
    ["unmarked big-endian UTF-16", utf16(clean).swap16()],
  ])("%s", (_, bytes) => expect(decodeText(bytes, "a")).toBe(clean));

  test("a code page is asked for, not guessed", () => {
    expect(() => decodeText(legacy, "a")).toThrow(/line 2/);
    expect(decodeText(legacy, "a", "cp1252")).toBe(clean);
    expect(() => decodeText(legacy, "a", "klingon")).toThrow(/not supported/);
  });

  test("other kinds of file are named", () => {
    expect(() => decodeText(gzipSync("text"), "a")).toThrow(/gzip/);
    expect(() => decodeText(new Uint8Array(64), "a")).toThrow(/binary/);
  });
});

function labelled(name, content, options = {}) {
  const { table, columns } = readTable({ file: writeFile(folder, name, content), ...options }, folder);
  const { column } = columns.texts();
  const label = columns.required("label");
  return table.rows.map((row) => [columns.cell(row, column), columns.cell(row, label)]);
}

test.each([
  ["a.csv", 'text,label\n"good, really",1\nvery bad,0\n'],
  ["a.CSV", "Label ; TEXT\n1 ; good, really\n0 ; very bad"],
  ["a.csv", 'sep=;\n"good, really";1\nvery bad;0\n'],
  ["a.csv", "Reviews;;\n\ntext;label;\ngood, really;1;\n;;\nvery bad;0;\n"],
  ["a.csv", 'Reviews, June\nid,text,label\n7,"good, really",1\nid,text,label\n8,very bad,0\n'],
  ["a.csv", "text\tlabel\ngood, really\t1\nvery bad\t0\n"],
  ["a.tsv", "good, really\t1\nvery bad\t0\n"],
  ["a.txt", "review|stars\ngood, really|1\nvery bad|0\n"],
  ["a.jsonl", '{"text":"good, really","label":1,"meta":{}}\n\n{"Label":0,"Text":"very bad"}\n'],
  ["a.json", '[\n{"text":"good, really","label":1},\n{"text":"very bad","label":0}\n]'],
])("%s holding %j", (name, content) => {
  expect(labelled(name, content)).toEqual([
    ["good, really", "1"],
    ["very bad", "0"],
  ]);
});

test("quotation marks in an unquoted TSV are text", () => {
  expect(labelled("a.tsv", 'text\tlabel\n"so bad\t0\nso good"\t1\n')).toEqual([
    ['"so bad', "0"],
    ['so good"', "1"],
  ]);
});

test("a faulty first record is not taken for a header", () => {
  expect(labelled("a.csv", "It was good.,n/a\nIt was bad.,0\n")).toHaveLength(2);
});

test("a lone column keeps its commas", () => {
  const file = writeFile(folder, "lone.csv", 'Text\none, two\n"three, four"\n');
  expect(readCorpus({ file }, folder).text()).toBe("one, two\nthree, four\n");
});

test("columns by number, and a header by option", () => {
  expect(labelled("a.csv", "a,b,c\nd,e,f\n", { header: false, column: "3", label: "1" })).toEqual([
    ["c", "a"],
    ["f", "d"],
  ]);
});

test.each([
  ["a.csv", "a,b\nc,d\n", {}, /header or a record/],
  ["a.csv", "text,label\none,1\ntwo, three,0\n", {}, /line 3: this row has 3 fields/],
  ["a.csv", 'text,label\n"a\nb",1\ntwo,\n', {}, /line 4: there is no value for label/],
  ["a.csv", 'text,label\n"one,1\ntwo,0\n', {}, /Quote Not Closed/],
  ["a.csv", "text,a,b\none,1,0\n", {}, /which column .* holds the label/],
  ["a.csv", "text,label\none,1\n", { column: "txet" }, /no column "txet"/],
  ["a.csv", "text,label\n", {}, /holds no text/],
  ["a.jsonl", '{"text":"a"}\n{"text":\n', {}, /line 2: this is not JSON/],
])("%s holding %j is refused", (name, content, options, message) => {
  expect(() => labelled(name, content, options)).toThrow(message);
});

test("paths with backslashes, spaces and accents; missing ones", () => {
  writeFile(folder, "mes données/été.txt", "text");
  expect(readCorpus({ file: "mes données\\été.txt".normalize("NFD") }, folder).text()).toBe("text");
  expect(() => readCorpus({ file: "mes données/ete.txt" }, folder)).toThrow(/nothing at/);
  expect(() => readCorpus({ file: "mes données" }, folder)).toThrow(/a folder/);
});

test("any properly quoted table comes back as written", () => {
  const cell = fc.string({ unit: fc.constantFrom(...'ab ,;|"\n'), maxLength: 12 }).map((text) => `a${text}b`);
  const property = fc.property(
    fc.array(cell, { minLength: 1, maxLength: 6 }),
    fc.constantFrom(...",;|\t"),
    (texts, separator) => {
      const rows = texts.map((text, index) => `"${text.replaceAll('"', '""')}"${separator}${index}\n`);
      expect(labelled("a.csv", `text${separator}label\n${rows.join("")}`)).toEqual(
        texts.map((text, index) => [text, `${index}`]),
      );
    },
  );
  fc.assert(property, { seed: 3, numRuns: 200 });
});

test("any text gives records or a message", () => {
  const content = fc
    .array(fc.constantFrom(...',;\t"\n\n{}[]:1 ', "text", "label", "a b", "sep=", "null"))
    .map((parts) => parts.join(""));
  const property = fc.property(fc.constantFrom("a.csv", "a.jsonl"), content, (name, text) => {
    try {
      expect(labelled(name, text).length).toBeGreaterThan(0);
    } catch (error) {
      expect(error).toBeInstanceOf(SparsecError);
    }
  });
  fc.assert(property, { seed: 4, numRuns: 500 });
});

import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test } from "vitest";
import { catalogue } from "../compiler/catalogue.js";
import { checkSpec } from "../dsl/index.js";
import { cataloguePage, pagePath } from "../scripts/method-reference.js";
import { root } from "./support/environment.js";

const filesIn = (folder, ending) =>
  readdirSync(join(root, folder), { recursive: true })
    .filter((name) => name.endsWith(ending))
    .map((name) => join(folder, name));
const read = (file) => readFileSync(join(root, file), "utf8");
const pages = ["README.md", ...filesIn("docs", ".md")];

const specs = [
  ...filesIn("examples", ".sparse").map((file) => [file, read(file)]),
  ...pages.flatMap((page) => [...read(page).matchAll(/```sparse\n(.*?)```/gs)].map((match) => [page, match[1]])),
];

test.each(specs)("a spec in %s is sound", (file, text) => {
  const whole = /^model /m.test(text) ? text : `model "m.onnx"\n${text}`;
  expect(checkSpec({ file, text: whole }, catalogue).diagnostics).toEqual([]);
});

test.each(pages)("the links of %s lead to files", (page) => {
  const targets = [
    ...read(page)
      .replace(/```.*?```/gs, "")
      .matchAll(/\]\((?!https?:)([^)#]+)[^)]*\)/g),
  ].map((match) => match[1]);
  expect(targets.filter((target) => !existsSync(join(root, dirname(page), target)))).toEqual([]);
});

test("the catalogue page is current", () => {
  expect(readFileSync(pagePath, "utf8")).toBe(cataloguePage());
});

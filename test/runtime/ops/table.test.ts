import { readFileSync } from "node:fs";
import { expect, it } from "vitest";
import { limits } from "../../../runtime/ops/limits.js";
import { operatorFamilies } from "../../../runtime/ops/table.js";
import { operatorPage, pagePath } from "../../../scripts/operator-table.js";

const names = Object.values(operatorFamilies).flatMap(Object.keys);

it("has a current docs/operators.md", () => {
  expect(readFileSync(pagePath, "utf8"), "run: npx tsx scripts/operator-table.ts").toBe(operatorPage());
});

it("defines each operator once", () => {
  expect(names).toEqual([...new Set(names)]);
});

it("states limits only of operators that it has", () => {
  expect(names).toEqual(expect.arrayContaining(Object.values(limits).flatMap(({ operators }) => operators)));
});

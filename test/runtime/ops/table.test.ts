import { readFileSync } from "node:fs";
import { expect, it } from "vitest";
import { limits } from "../../../runtime/ops/limits.js";
import { operatorFamilies, operatorNames } from "../../../runtime/ops/table.js";
import { operatorPage, pagePath } from "../../../scripts/operator-table.js";

it("has a current docs/operators.md", () => {
  expect(readFileSync(pagePath, "utf8"), "run: npx tsx scripts/operator-table.ts").toBe(operatorPage());
});

it("defines each operator once", () => {
  expect(Object.values(operatorFamilies).flatMap(Object.keys).sort()).toEqual(operatorNames());
});

it("states limits only of operators that it has", () => {
  expect(operatorNames()).toEqual(expect.arrayContaining(Object.values(limits).flatMap(({ operators }) => operators)));
});

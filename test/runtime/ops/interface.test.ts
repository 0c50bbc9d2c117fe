import { expect, it } from "vitest";
import { checkInterface } from "../../../runtime/ops/interface.js";
import { limits } from "../../../runtime/ops/limits.js";

const withFields = (...bytes) => [{ name: "x", unknownFields: Uint8Array.from(bytes) }];

it("accepts tensors and undeclared values", () => {
  const [documented, emptyType] = [withFields(0x1a, 1, 0x61), withFields(0x12, 0)];
  expect(() =>
    checkInterface([{ name: "x", type: "float16" }, { name: "y" }, ...documented, ...emptyType]),
  ).not.toThrow();
});

it("refuses strings and sequences", () => {
  expect(() => checkInterface([{ name: "x", type: "string" }])).toThrow(limits.elementType.reason);
  expect(() => checkInterface(withFields(0x12, 2, 0x22, 0))).toThrow(limits.container.reason);
});

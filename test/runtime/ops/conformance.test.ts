/** ONNX's own operator tests. Every case whose operators we all claim passes, or is refused for a stated reason. */
import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { toValue } from "../../../runtime/onnx/constants.js";
import { decodeModel, decodeTensor } from "../../../runtime/onnx/read.js";
import { allNodes } from "../../../runtime/onnx/traverse.js";
import { limits } from "../../../runtime/ops/limits.js";
import { findOperator } from "../../../runtime/ops/table.js";
import { InferenceSession } from "../../../runtime/session.js";
import { dataFile, hasData, scratchFolder } from "../../support/environment.js";

const exclusions = [
  [/^test_training_dropout(?!_zero_ratio)|_training_mode$/, limits.training.reason],
  [/^test_maxpool_with_argmax/, limits.poolIndices.reason],
];

const folder = scratchFolder();

function claimedCases() {
  execFileSync("tar", ["-xzf", dataFile("onnx-node-tests.tar.gz"), "-C", folder]);
  const claimed = (node) => findOperator(node) || node.op === "If" || node.op === "Loop";
  return readdirSync(join(folder, "node"))
    .map((name) => ({
      name,
      model: decodeModel(readFileSync(join(folder, "node", name, "model.onnx")), { anyOpset: true }),
    }))
    .filter(({ model }) => [...allNodes(model.graph)].every(claimed));
}

/** The tolerances of ONNX's own runner. Halves are held widened and rounded once, so they get one step of their type more. */
function expectTensor(actual, expected, label) {
  expect([actual.type, actual.dims], label).toEqual([expected.type, expected.dims]);
  const share = 1e-3 + ({ float16: 2 ** -10, bfloat16: 2 ** -7 }[expected.type] ?? 0);
  const stray = expected.data.findIndex((wanted, index) => {
    const got = actual.data[index];
    if (got === wanted || Object.is(got, wanted)) return false;
    return !(
      expected.type.includes("float") &&
      Number.isFinite(wanted) &&
      Math.abs(got - wanted) <= 1e-7 + share * Math.abs(wanted)
    );
  });
  if (stray >= 0) expect.fail(`${label}: element ${stray} is ${actual.data[stray]}, expected ${expected.data[stray]}`);
}

async function runCase(name, model) {
  const session = await InferenceSession.fromModel(model, { delegate: false, widenHalves: true });
  const read = (file) =>
    toValue(decodeTensor(readFileSync(join(folder, "node", name, "test_data_set_0", `${file}.pb`))));
  const results = await session.run(
    Object.fromEntries(session.inputNames.map((input, i) => [input, read(`input_${i}`)])),
  );
  for (const [i, output] of session.outputNames.entries()) expectTensor(results[output], read(`output_${i}`), output);
}

describe.skipIf(!hasData)("ONNX node tests", () => {
  const cases = hasData ? claimedCases() : [];

  it("has a case for every exclusion", () => {
    expect(cases.length).toBeGreaterThan(800);
    expect(exclusions.filter(([pattern]) => !cases.some(({ name }) => pattern.test(name)))).toEqual([]);
  });

  for (const { name, model } of cases) {
    const reason = exclusions.find(([pattern]) => pattern.test(name))?.[1];
    if (reason === undefined) it(`passes ${name}`, () => runCase(name, model));
    else {
      const error = { code: "operator-unsupported", message: expect.stringContaining(reason) };
      it(`refuses ${name}: ${reason}`, () => expect(runCase(name, model)).rejects.toMatchObject(error));
    }
  }
});

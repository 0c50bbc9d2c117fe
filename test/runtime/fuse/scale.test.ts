import { expect, test } from "vitest";
import { InferenceSession } from "../../../runtime/node.js";
import { Sketch } from "../../support/sessions.js";

async function attend(size, onOperands, onScores) {
  const sketch = new Sketch();
  const scaled = (name, factor) => (factor === 1 ? name : sketch.op("Mul", [name, factor]));
  const [q, k, v] = [
    [1, 2, 9, size],
    [1, 2, size, 9],
    [1, 2, 9, size],
  ].map((dims) => sketch.input(dims));
  const scores = scaled(sketch.op("MatMul", [scaled(q, onOperands), scaled(k, onOperands)]), onScores);
  const output = sketch.op("MatMul", [sketch.op("Softmax", [scores]), v]);
  const session = await InferenceSession.fromModel(sketch.model(output));
  return (await session.run(sketch.feeds))[output].data;
}

test.each([8, 32, 48, 64, 128])("both spellings of the scale give the same bits for heads of %i", async (size) => {
  const whole = await attend(size, 1, size ** -0.5);
  expect(await attend(size, size ** -0.25, 1)).toEqual(whole);
  expect(await attend(size, 1, 1.0001 * size ** -0.5)).not.toEqual(whole);
});

import { expect, test } from "vitest";
import { Tensor } from "../../runtime/tensor.js";

test("takes the forms that ONNX Runtime's constructor takes", () => {
  expect(new Tensor("int64", [1, 2n], [1, 2]).data).toEqual(BigInt64Array.of(1n, 2n));
  expect(new Tensor(Float32Array.of(1, 2, 3))).toMatchObject({ type: "float32", dims: [3], size: 3 });
  expect(new Tensor([true, false])).toMatchObject({ type: "bool", data: Uint8Array.of(1, 0) });
  expect(new Tensor(Uint8ClampedArray.of(7), []).type).toBe("uint8");
  expect(new Tensor("float16", Uint16Array.of(0x3c00)).reshape([1, 1]).dims).toEqual([1, 1]);
});

test.each([
  [() => new Tensor("float32", [1, 2, 3], [2, 2]), /4 elements, but its data has 3/],
  [() => new Tensor("int64", Int32Array.of(1)), /BigInt64Array, not Int32Array/],
  [() => new Tensor("int64", [1.5]), /Element 0/],
  [() => new Tensor("float32", [[1]]), /Element 0/],
  [() => new Tensor("float", [1]), /not a supported tensor type/],
  [() => new Tensor("float32", [1], [-1]), /not a valid tensor shape/],
  [() => new Tensor([1, 2]), /cannot be told/],
])("refuses bad data %#", (make, message) => {
  expect(make).toThrow(message);
});

test("a disposed tensor has no data", () => {
  const tensor = new Tensor("float32", [1]);
  tensor.dispose();
  expect(() => tensor.data).toThrow(/disposed/);
});

import { defineKernels } from "./define.js";

const cacheLine = 64;

// JavaScript cannot see addresses, and scalar code gains nothing from alignment.
const kernels = defineKernels({
  bytesToAlignment: (_bytes: Uint8Array): number => 0,
  preferHugePages: (_bytes: Uint8Array): void => {},
});

interface ArrayType<Elements> {
  readonly BYTES_PER_ELEMENT: number;
  new (buffer: ArrayBuffer, byteOffset: number, length: number): Elements;
}

/** A zeroed array that starts on a cache line, so that no vector load from it straddles two. */
export function alignedArray<Elements>(type: ArrayType<Elements>, length: number): Elements {
  const bytes = new Uint8Array(length * type.BYTES_PER_ELEMENT + cacheLine);
  kernels.preferHugePages(bytes);
  return new type(bytes.buffer, kernels.bytesToAlignment(bytes), length);
}

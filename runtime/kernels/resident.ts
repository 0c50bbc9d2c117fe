import { type ArrayType, activeBackend } from "./define.js";
import { alignedArray } from "./memory.js";

/**
 * A zeroed, aligned array for data that many kernel calls read: weights and caches. WebAssembly copies any other
 * array at each call. Its `buffer` may hold other arrays too, and only the array and its subarrays keep it alive.
 */
export function residentArray<Elements>(type: ArrayType<Elements>, length: number): Elements {
  return activeBackend().allocate?.(type, length) ?? alignedArray(type, length);
}

/** A resident copy, where the backend has a memory of its own and room in it. */
export function residentCopy<Elements extends ArrayBufferView & { length: number }>(
  source: Elements,
): Elements | undefined {
  const copy = activeBackend().allocate?.(source.constructor as unknown as ArrayType<Elements>, source.length);
  (copy as Uint8Array | undefined)?.set(source as unknown as Uint8Array);
  return copy;
}

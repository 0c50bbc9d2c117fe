import { type ArrayType, activeBackend } from "./define.js";
import { alignedArray } from "./memory.js";

/**
 * A zeroed, aligned array for data that many kernel calls read: weights and caches. WebAssembly copies any other
 * array at each call. Its `buffer` may hold other arrays too, and only the array and its subarrays keep it alive.
 */
export function residentArray<Elements>(type: ArrayType<Elements>, length: number): Elements {
  return activeBackend().allocate?.(type, length) ?? alignedArray(type, length);
}

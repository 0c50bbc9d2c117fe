/** float16, held as its bits. */
import { defineKernels } from "./define.js";

export function halfValue(bits: number): number {
  const exponent = (bits >> 10) & 31;
  const fraction = bits & 1023;
  const special = fraction ? Number.NaN : Number.POSITIVE_INFINITY;
  const size = exponent === 31 ? special : (exponent ? 1024 + fraction : fraction) * 2 ** (Math.max(exponent, 1) - 25);
  return bits & 0x8000 ? -size : size;
}

function nearestHalf(value: number): number {
  const sign = value < 0 || Object.is(value, -0) ? 0x8000 : 0;
  const size = Math.abs(value);
  if (!(size < 65520)) return sign | (Number.isNaN(size) ? 0x7e00 : 0x7c00);
  const exponent = Math.max(Math.floor(Math.log2(size)), -14);
  // Adding 2^52 rounds to the nearest integer, ties to even.
  const steps = size * 2 ** (10 - exponent) + 2 ** 52 - 2 ** 52;
  return sign | (((exponent + 14) << 10) + steps);
}

export const { floatsToHalves, halvesToFloats } = defineKernels({
  /** Rounds to nearest, ties to even. False if a result is not finite. */
  floatsToHalves(values: Float32Array, halves: Uint16Array): boolean {
    for (let i = 0; i < values.length; i++) halves[i] = nearestHalf(values[i]);
    return values.every((value) => Math.abs(value) < 65520);
  },

  halvesToFloats(halves: Uint16Array, values: Float32Array): void {
    for (let i = 0; i < halves.length; i++) values[i] = halfValue(halves[i]);
  },
});

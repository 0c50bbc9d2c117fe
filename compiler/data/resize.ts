/**
 * Resizing as Pillow does it, because that is what the models were trained on: a filter widened by the scale,
 * fixed-point weights, one axis at a time, and rounding to bytes after each pass.
 */
import { resampleAxis, weightBits } from "../kernels/image.js";

/** Bytes in [height, width, channels] order. */
export interface Picture {
  readonly width: number;
  readonly height: number;
  readonly channels: number;
  readonly data: Uint8Array;
}

export interface Filter {
  readonly support: number;
  weight(distance: number): number;
}

const sinc = (x: number): number => (x === 0 ? 1 : Math.sin(Math.PI * x) / (Math.PI * x));

/** By the number that `resample` has in a preprocessor's config. */
export const filters = new Map<unknown, Filter>([
  [1, { support: 3, weight: (x) => sinc(x) * sinc(x / 3) }],
  [2, { support: 1, weight: (x) => 1 - x }],
  [3, { support: 2, weight: (x) => (x < 1 ? (1.5 * x - 2.5) * x * x + 1 : -0.5 * (((x - 5) * x + 8) * x - 4)) }],
]);

/** An axis is scaled to `scaled` pixels, of which the middle `kept` are computed. */
interface Extent {
  readonly scaled: number;
  readonly kept: number;
}

function resample(
  source: Uint8Array,
  [outer, size, inner]: readonly number[],
  { scaled, kept }: Extent,
  filter: Filter,
): Uint8Array {
  const scale = size / scaled;
  const spread = Math.max(scale, 1);
  const reach = filter.support * spread;
  const taps = 2 * Math.ceil(reach) + 1;
  const starts = new Int32Array(kept);
  const weights = new Int32Array(kept * taps);
  for (let index = 0; index < kept; index++) {
    const position = Math.floor((scaled - kept) / 2) + index;
    // A crop larger than the image is filled with black.
    if (position < 0 || position >= scaled) continue;
    const centre = (position + 0.5) * scale;
    const start = Math.max(0, Math.trunc(centre - reach + 0.5));
    const window = Array.from({ length: Math.min(size, Math.trunc(centre + reach + 0.5)) - start }, (_, tap) => {
      const distance = Math.abs(start + tap + 0.5 - centre) / spread;
      return distance < filter.support ? filter.weight(distance) : 0;
    });
    const total = window.reduce((sum, weight) => sum + weight, 0);
    starts[index] = start;
    weights.set(
      window.map((weight) => Math.sign(weight) * Math.round(Math.abs(weight / total) * 2 ** weightBits)),
      index * taps,
    );
  }
  const target = new Uint8Array(outer * kept * inner);
  resampleAxis(source, outer, size, inner, kept, taps, starts, weights, target);
  return target;
}

/** Resizes and crops around the centre in one go, so that a long, thin picture costs no more than a square one. */
export function resizeAndCrop(
  { width, height, channels, data }: Picture,
  across: Extent,
  down: Extent,
  filter: Filter,
): Picture {
  const result = { width: across.kept, height: down.kept, channels };
  // The order changes the rounding. This is Pillow 13's choice; earlier versions always took the width first.
  if (height - down.scaled > 2 * Math.max(0, width - across.scaled)) {
    const shortened = resample(data, [1, height, width * channels], down, filter);
    return { ...result, data: resample(shortened, [down.kept, width, channels], across, filter) };
  }
  const narrowed = resample(data, [height, width, channels], across, filter);
  return { ...result, data: resample(narrowed, [1, height, across.kept * channels], down, filter) };
}

import type { DataContext } from "./source.js";

/**
 * The indices `floor(i * available / samples)`: spread evenly, and the same on every run. When there are too few,
 * all are taken, with a warning that calls them `what`.
 */
export function spread(available: number, samples: number, context: DataContext, what: string): number[] {
  if (samples > available)
    context.warn(`Only ${available} of ${samples} samples could be taken: there are no more ${what}.`);
  const count = Math.min(samples, available);
  return Array.from({ length: count }, (_, index) => Math.floor((index * available) / count));
}

/** The same choice among items. Without `samples`, all of them. */
export function choose<Item>(
  items: readonly Item[],
  samples: number | undefined,
  context: DataContext,
  what: string,
): Item[] {
  return spread(items.length, samples ?? items.length, context, what).map((index) => items[index]);
}

/** Everything that a spec can name. The checker, `sparsec methods` and the reference docs all read this list. */
import { findEntry } from "../dsl/calls.js";
import type { Catalogue } from "../dsl/catalogue.js";
import { SparsecError } from "../runtime/errors.js";
import { sources } from "./data/sources.js";
import { deltaPruners } from "./delta/dare.js";
import { metrics } from "./evaluate/metrics.js";
import { allocators } from "./methods/allocate/index.js";
import { decomposers } from "./methods/decompose/index.js";
import { pruners } from "./methods/prune/index.js";
import { quantizers } from "./methods/quantize/index.js";
import { reconstructors } from "./methods/reconstruct/index.js";
import { refiners } from "./methods/refine/index.js";
import { rotators } from "./methods/rotate/index.js";
import { trainingMethods } from "./train/index.js";

export const catalogue: Catalogue = [
  ...allocators,
  ...rotators,
  ...pruners,
  ...deltaPruners,
  ...refiners,
  ...reconstructors,
  ...decomposers,
  ...quantizers,
  ...trainingMethods,
  ...sources,
  ...metrics,
];

/** The catalogue with a user's own methods. */
export function catalogueWith(methods: Catalogue = []): Catalogue {
  const entries = [...catalogue];
  for (const method of methods) {
    // Looked up as a spec would, to which `Sparse_GPT` is `sparsegpt`.
    const taken = findEntry(entries, method.stage, method.name);
    if (taken) {
      throw new SparsecError("method-duplicate", `There already is a "${taken.stage} ${taken.name}".`, "Rename yours.");
    }
    entries.push(method);
  }
  return entries;
}

/** Everything that a spec can name. The checker, `sparsec methods` and the reference docs all read this list. */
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
    if (entries.some(({ stage, name }) => stage === method.stage && name === method.name)) {
      throw new SparsecError(
        "method-duplicate",
        `There already is a "${method.stage} ${method.name}".`,
        "Rename yours.",
      );
    }
    entries.push(method);
  }
  return entries;
}

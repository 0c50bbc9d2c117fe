/** Drops the weights of least magnitude. It reads no data. */
import { absolute } from "../../linalg/entrywise.js";
import { definePruner } from "../method.js";
import { maskPatterns, pruneByScore, scopeOption } from "../select.js";

export const magnitude = definePruner({
  stage: "prune",
  name: "magnitude",
  summary: "Drops the smallest weights. Needs no data.",
  options: { scope: scopeOption("matrix") },
  patterns: maskPatterns,
  needs: () => [],
  cost: ({ rows, cols }) => 500 * rows * cols,
  prune: ({ weight }, target, { scope }) => pruneByScore(weight, absolute(weight), target, scope),
});

import { elementwiseRules } from "./elementwise.js";
import { movementRules } from "./movement.js";
import { normalizationRules } from "./normalization.js";
import { productRules } from "./products.js";
import type { Rule } from "./rule.js";
import { windowRules } from "./windows.js";

export const rules: ReadonlyMap<string, Rule> = new Map(
  [elementwiseRules, movementRules, productRules, normalizationRules, windowRules].flatMap(Object.entries),
);

/** Small changes to their inputs do not change their results, so no gradient passes through them. */
export const flatOperators: ReadonlySet<string> = new Set(
  "Shape Size Equal Less LessOrEqual Greater GreaterOrEqual IsNaN IsInf ArgMax ArgMin NonZero Sign Floor Ceil Round".split(
    " ",
  ),
);

import type { Pruner } from "../method.js";
import { magnitude } from "./magnitude.js";
import { sparsegpt } from "./sparsegpt.js";
import { wanda } from "./wanda.js";

export const pruners: readonly Pruner[] = [magnitude, wanda, sparsegpt];

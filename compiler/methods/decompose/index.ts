import type { Decomposer } from "../method.js";
import { svd } from "./svd.js";

export const decomposers: readonly Decomposer[] = [svd];

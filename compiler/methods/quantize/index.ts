import type { Quantizer } from "../method.js";
import { f16 } from "./f16.js";
import { int, int4, int8 } from "./integer.js";

export const quantizers: readonly Quantizer[] = [f16, int8, int4, int];

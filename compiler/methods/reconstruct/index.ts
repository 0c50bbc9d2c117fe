import type { Reconstructor } from "../method.js";
import { mrp } from "./mrp.js";

export const reconstructors: readonly Reconstructor[] = [mrp];

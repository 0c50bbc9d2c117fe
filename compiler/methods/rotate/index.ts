import type { Rotator } from "../method.js";
import { denoise } from "./denoise.js";

export const rotators: readonly Rotator[] = [denoise];

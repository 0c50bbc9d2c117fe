import type { Allocator } from "../method.js";
import { uniform } from "./uniform.js";

export const allocators: readonly Allocator[] = [uniform];

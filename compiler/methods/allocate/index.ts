import type { Allocator } from "../method.js";
import { atp } from "./atp.js";
import { erk } from "./erk.js";
import { fisher } from "./fisher.js";
import { globalMagnitude } from "./global.js";
import { lamp } from "./lamp.js";
import { losscluster } from "./losscluster.js";
import { lsa } from "./lsa.js";
import { owl } from "./owl.js";
import { structpruneAllocator } from "./structprune.js";
import { uniform } from "./uniform.js";

export const allocators: readonly Allocator[] = [
  uniform,
  globalMagnitude,
  erk,
  owl,
  lamp,
  lsa,
  atp,
  losscluster,
  fisher,
  structpruneAllocator,
];

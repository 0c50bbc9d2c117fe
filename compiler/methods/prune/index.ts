import type { Pruner } from "../method.js";
import { aap } from "./aap.js";
import { admm } from "./admm.js";
import { alps } from "./alps.js";
import { d2prune } from "./d2prune.js";
import { duogpt } from "./duogpt.js";
import { lsaPruner } from "./lsa.js";
import { magnitude } from "./magnitude.js";
import { mrp } from "./mrp.js";
import { ria } from "./ria.js";
import { sparsegpt } from "./sparsegpt.js";
import { stochria } from "./stochria.js";
import { symwanda } from "./symwanda.js";
import { wanda } from "./wanda.js";

export const pruners: readonly Pruner[] = [
  magnitude,
  wanda,
  ria,
  symwanda,
  stochria,
  lsaPruner,
  sparsegpt,
  admm,
  alps,
  aap,
  duogpt,
  d2prune,
  mrp,
];

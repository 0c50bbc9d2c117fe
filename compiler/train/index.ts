import { trainers } from "../methods/train/index.js";
import { adam } from "./adam.js";
import { blockwise } from "./blockwise.js";
import { distill } from "./distill.js";
import { sgd } from "./sgd.js";

/** The entries of the `train` and `recover` statements. */
export const trainingMethods = [sgd, adam, ...trainers, blockwise, distill];

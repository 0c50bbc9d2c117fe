import { adamr } from "./adamr.js";
import { sfw } from "./sfw.js";

export const trainers = [sfw, adamr];

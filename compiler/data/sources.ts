import { images } from "./images.js";
import { self } from "./self.js";
import type { DataSource } from "./source.js";
import { tensors } from "./tensors.js";
import { text } from "./text.js";

export const sources: readonly DataSource[] = [text, self, images, tensors];

/** `sparsec/tfjs`: compression-aware optimizers for models that are trained in TensorFlow.js. */
import { serialization } from "@tensorflow/tfjs-core";
import { AdamR } from "./adamr.js";
import { SFW } from "./sfw.js";

export { AdamR, type AdamROptions } from "./adamr.js";
export { SFW, type SfwOptions } from "./sfw.js";

// So that a model saved with its optimizer loads again.
serialization.registerClass(SFW);
serialization.registerClass(AdamR);

import { activateKernels } from "../runtime/node/native.js";

activateKernels();

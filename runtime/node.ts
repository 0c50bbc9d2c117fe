/** `sparsec/runtime` in Node: native kernels, models on disk, and onnxruntime-node for operators that we lack. */
import { statSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { type DownloadOptions, fetchModel } from "./download.js";
import { findOnnxRuntime } from "./node/delegate.js";
import { activateKernels } from "./node/native.js";
import { readModelFile } from "./node/onnx-file.js";
import type { Model } from "./onnx/ir.js";
import { useHost } from "./session.js";

export * from "./index.js";
export { kernelStatus } from "./node/native.js";

function isFolder(path: string): boolean {
  try {
    return statSync(path).isDirectory();
  } catch {
    // The reader says what is wrong with the path.
    return false;
  }
}

function readModel(location: string, options: DownloadOptions): Model | Promise<Model> {
  if (/^https?:\/\//.test(location)) return fetchModel(location, options);
  const path = location.startsWith("file://") ? fileURLToPath(location) : location;
  return readModelFile(isFolder(path) ? join(path, "model.onnx") : path);
}

activateKernels();
useHost({ readModel, findEngine: findOnnxRuntime });

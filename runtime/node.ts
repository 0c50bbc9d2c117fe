/** `sparsec/runtime` in Node: native kernels, models on disk, and onnxruntime-node for operators that we lack. */
import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { DELTA_FILE } from "./delta/manifest.js";
import { type DownloadOptions, fetchModel } from "./download.js";
import { SparsecError } from "./errors.js";
import { findOnnxRuntime } from "./node/delegate.js";
import { activateKernels } from "./node/native.js";
import { fileSource, readModelFile } from "./node/onnx-file.js";
import type { Model } from "./onnx/ir.js";
import type { ByteSource } from "./onnx/wire-reader.js";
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

const isRemote = (location: string): boolean => /^https?:\/\//.test(location);
const pathOf = (location: string): string => (location.startsWith("file://") ? fileURLToPath(location) : location);

function openFile(location: string): ByteSource | undefined {
  if (isRemote(location)) return undefined;
  const source = fileSource(pathOf(location));
  if (!source) throw new SparsecError("model-not-found", `There is no file at ${location}.`, "Check the path.");
  return source;
}

function readModel(location: string, options: DownloadOptions): Model | Promise<Model> {
  if (isRemote(location)) return fetchModel(location, options);
  const path = pathOf(location);
  if (!isFolder(path)) return readModelFile(path);
  // A delta is read too, so that the error can name the base that it needs.
  const files = ["model.onnx", DELTA_FILE].map((name) => join(path, name));
  return readModelFile(files.find((file) => existsSync(file)) ?? files[0]);
}

activateKernels();
useHost({ readModel, openFile, findEngine: findOnnxRuntime });

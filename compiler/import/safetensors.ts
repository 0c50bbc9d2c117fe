import { SparsecError } from "../../runtime/errors.js";
import { fileSource } from "../../runtime/node/onnx-file.js";
import type { StoredTensor } from "../../runtime/onnx/ir.js";
import { decodeSafetensors } from "../../runtime/onnx/safetensors.js";

export function readSafetensors(path: string): Map<string, StoredTensor> {
  const source = fileSource(path);
  if (!source) throw new SparsecError("model-not-found", `There is no file at ${path}.`, "Check the path.");
  return decodeSafetensors(source, path);
}

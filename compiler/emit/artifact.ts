import { mkdirSync, readdirSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { writeModelFile } from "../../runtime/node/onnx-file.js";
import type { Model } from "../../runtime/onnx/ir.js";
import { sumOf } from "../collections.js";
import type { ImportedModel } from "../import/imported.js";

/** Writes the ONNX files and their companions into an empty folder. `bytes` counts the ONNX files alone. */
export function writeArtifact(
  imported: ImportedModel,
  model: Model,
  folder: string,
): { bytes: number; files: Record<string, number> } {
  for (const [name, part] of imported.files(model)) writeModelFile(part, join(folder, name));
  const files = Object.fromEntries(readdirSync(folder).map((name) => [name, statSync(join(folder, name)).size]));
  const bytes = sumOf(Object.values(files), (size) => size);
  for (const [name, contents] of imported.companions) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), contents);
    files[name] = contents.byteLength;
  }
  return { bytes, files };
}

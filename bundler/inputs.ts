/** The files that a spec is built from, for watching. */

import { existsSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { dataPaths } from "../compiler/cache/stamps.js";
import { isFolder } from "../compiler/data/files.js";
import { folderRepository, listFiles } from "../compiler/import/repository.js";
import type { SpecOptions } from "../compiler/index.js";
import { isOwnFolder, readSpec } from "../compiler/spec-input.js";
import { resolvePath } from "../compiler/system.js";
import { type Catalogue, checkSpec, type Spec, variablesOf } from "../dsl/index.js";

export interface Inputs {
  /** Absent when the spec is too faulty to name a model. */
  readonly spec?: Spec;
  /** Those of the plugin's overrides that this spec declares. */
  readonly overrides: Readonly<Record<string, string>>;
  /** The spec itself first. Some may not exist yet. */
  readonly files: readonly string[];
  /** Folders of data, where a new file matters too. */
  readonly folders: readonly string[];
}

const MODEL_FILE = /(\.(onnx|safetensors|json|jinja)|[._]data|(vocab|merges)\.txt)$/i;

/** A model's weights, config and tokenizer lie together, whichever of them the spec names. */
function modelFiles(path: string): string[] {
  const own = isFolder(path) ? path : dirname(path);
  const folder = basename(own) === "onnx" ? dirname(own) : own;
  const names = isFolder(folder) ? [...folderRepository(folder).files] : [];
  const files = names.filter((name) => MODEL_FILE.test(name) && !/^(package|tsconfig)\b/.test(name));
  return [...(own === path ? [] : [path]), ...files.map((name) => join(folder, name))];
}

export function inputsOf(file: string, catalogue: Catalogue, set: SpecOptions["set"] = {}): Inputs {
  const alone = { overrides: {}, files: [file], folders: [] };
  try {
    const { source, directory } = readSpec(file);
    const overrides = Object.fromEntries(
      variablesOf(source.text).flatMap(({ name: { value: name } }) =>
        Object.hasOwn(set, name) ? [[name, String(set[name])]] : [],
      ),
    );
    const { spec } = checkSpec(source, catalogue, overrides);
    if (spec === undefined) return { ...alone, overrides };
    const models = [spec.model, spec.base].flatMap((model) =>
      model && !/^(hf|bundled):/.test(model.value) ? modelFiles(resolvePath(directory, model.value)) : [],
    );
    const data = dataPaths(spec, catalogue, directory);
    const folders = data.filter(isFolder);
    const contents = data.flatMap((path) =>
      folders.includes(path) ? listFiles(path, isOwnFolder).map((name) => join(path, name)) : path,
    );
    return { spec, overrides, files: [...new Set([file, ...models, ...contents])], folders };
  } catch (error) {
    // The compile meets the same unreadable file, and says so at its place.
    if (error instanceof Error && "code" in error) return alone;
    throw error;
  }
}

/** Changes when any input does. */
export function stampOf({ files }: Inputs): string {
  const stamps = files.map((file) => {
    const status = existsSync(file) ? statSync(file) : undefined;
    return [file, status?.size, status?.mtimeMs, status?.ctimeMs];
  });
  return JSON.stringify(stamps);
}

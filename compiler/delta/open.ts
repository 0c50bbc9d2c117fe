/** Opens a delta's folder as the model that it stands for. */

import { dirname, relative, resolve, sep } from "node:path";
import { BaseModel } from "../../runtime/delta/base.js";
import { DELTA_FILE, type Manifest, readManifest } from "../../runtime/delta/manifest.js";
import { SparsecError } from "../../runtime/errors.js";
import type { Model } from "../../runtime/onnx/ir.js";
import { isBundled } from "../import/bundled.js";
import { atRevision } from "../import/hub/reference.js";
import { importModel } from "../import/import.js";
import type { ImportedModel, ImportOptions } from "../import/imported.js";
import { resolvePath } from "../system.js";
import { type Delta, withManifest } from "./write.js";

export interface BaseOption {
  /** For a delta: its base, when that is not where the delta says. */
  readonly base?: string;
}

interface OpenedModel extends ImportedModel {
  /** Set when `model` was merged from a delta, whose size is then `bytes`. */
  readonly delta?: { readonly model: Model; readonly manifest: Manifest; readonly base: string };
}

/** Any other reference means the same model from every folder. */
const isPath = (reference: string): boolean => !reference.startsWith("hf:") && !isBundled(reference);

export async function importBase(reference: string, options: ImportOptions): Promise<ImportedModel> {
  const base = await importModel(reference, options);
  if (!readManifest(base.model)) return base;
  const message = `${reference} is itself a delta, and a base is a whole model.`;
  throw new SparsecError("base-is-delta", message, "Name its own base, or make it whole with sparsec merge.");
}

/** A reference that will still mean this model: a hub model's has its commit, and a path is absolute. */
export function pinnedReference({ reference, revision }: ImportedModel, directory: string): string {
  if (isPath(reference)) return resolvePath(directory, reference);
  return revision === undefined ? reference : atRevision(reference, revision);
}

/** The model's files when it is written as a delta into `output`. A base on disk is named from there. */
export function asDelta(imported: ImportedModel, { model, manifest }: Delta, output: string): ImportedModel {
  const base = isPath(manifest.base) ? relative(output, manifest.base).split(sep).join("/") || "." : manifest.base;
  return { ...imported, files: () => new Map([[DELTA_FILE, withManifest(model, { ...manifest, base })]]) };
}

async function recordedBase(delta: ImportedModel, { base }: Manifest, options: ImportOptions): Promise<ImportedModel> {
  const hint = "Say where the base is with --base MODEL.";
  if (isPath(base) && delta.revision !== undefined) {
    throw new SparsecError("base-not-found", `${delta.reference} is a delta over ${base}, on its author's disk.`, hint);
  }
  const beside = isPath(base) ? resolve(dirname(delta.paths?.[0] ?? "."), base) : base;
  return importBase(beside, options).catch((error) => {
    if (!(error instanceof SparsecError) || error.code !== "model-not-found") throw error;
    throw new SparsecError(
      "base-not-found",
      `${delta.reference} is a delta, and its base is missing. ${error.message}`,
      hint,
    );
  });
}

/** `importModel`, with a delta merged into its base. */
export async function openModel(reference: string, options: ImportOptions & BaseOption = {}): Promise<OpenedModel> {
  const imported = await importModel(reference, options);
  const manifest = readManifest(imported.model);
  if (!manifest) {
    if (options.base === undefined) return imported;
    throw new SparsecError("not-a-delta", `${reference} is a whole model, so it takes no base.`, "Leave out --base.");
  }
  const base = await (options.base === undefined
    ? recordedBase(imported, manifest, options)
    : importBase(options.base, options));
  const model = await new BaseModel(base.model.graph.initializers, base.reference).merge(imported.model);
  const paths = [...(imported.paths ?? []), ...(base.paths ?? [])];
  return { ...imported, model, paths, delta: { model: imported.model, manifest, base: base.reference } };
}

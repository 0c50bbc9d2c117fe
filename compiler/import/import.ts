import { statSync } from "node:fs";
import { basename, dirname, posix } from "node:path";
import { SparsecError } from "../../runtime/errors.js";
import { resolvePath } from "../system.js";
import { buildModel, chooseArchitecture } from "./architectures/registry.js";
import { UnsupportedModel } from "./architectures/settings.js";
import { resolveBundled } from "./bundled.js";
import { addGenerationConfig, leftOutLayers, readCompanions } from "./companions.js";
import { joinEncoderDecoder } from "./encoder-decoder.js";
import { hubRepository } from "./hub/hub.js";
import { parseHubReference } from "./hub/reference.js";
import type { ImportedModel, ImportOptions } from "./imported.js";
import { isObject, type JsonObject, jsonFile } from "./json.js";
import { exportHint, findCheckpoint, findOnnx, noModelError, wholeCheckpoint } from "./layout.js";
import { folderRepository, type Repository } from "./repository.js";
import { exportTask, taskOf } from "./traits.js";
import { readCheckpoint, readOnnx } from "./weights.js";

/** Where in a repository a reference points. */
interface Location {
  readonly repository: Repository;
  /** Empty, or ending in a slash. */
  readonly folder: string;
  readonly file?: string;
}

type Weights = Pick<ImportedModel, "model" | "bytes" | "paths" | "warnings" | "files">;

const oneFile: Weights["files"] = (model) => new Map([["model.onnx", model]]);

async function locateOnHub(reference: string, options: ImportOptions): Promise<Location> {
  const parsed = parseHubReference(reference);
  const repository = await hubRepository(parsed, options);
  const { path } = parsed;
  if (path === undefined) return { repository, folder: "" };
  if (repository.files.has(path)) return { repository, folder: path.replace(/[^/]*$/, ""), file: path };
  const names = [...repository.files];
  if (names.some((name) => name.startsWith(`${path}/`))) return { repository, folder: `${path}/` };
  const models = names.filter((name) => /\.(onnx|safetensors)$/.test(name)).slice(0, 8);
  const hint = models.length > 0 ? `Its models are ${models.join(", ")}.` : "It holds no ONNX or safetensors file.";
  throw new SparsecError("model-not-found", `${repository.label} has no file ${path}.`, hint);
}

function locateOnDisk(reference: string, { directory = "." }: ImportOptions): Location {
  const path = resolvePath(directory, reference);
  const found = reference === "" ? undefined : statSync(path, { throwIfNoEntry: false });
  if (!found) {
    const name = /^(?:https:\/\/huggingface\.co\/)?(\w[\w.-]*\/(?!.*\.(?:onnx|safetensors)$)[\w.-]+)\/?$/.exec(
      reference,
    )?.[1];
    const hint = name ? `For the hub's model, write hf:${name}.` : "Give a .onnx file, a folder, or hf:owner/name.";
    throw new SparsecError("model-not-found", `There is no model at ${path}.`, hint);
  }
  const folder = found.isDirectory() ? path : dirname(path);
  // In a downloaded repository, the files that describe the models in onnx/ are one level up.
  const nested = basename(folder) === "onnx" ? "onnx/" : "";
  const repository = folderRepository(nested ? dirname(folder) : folder);
  return { repository, folder: nested, file: found.isDirectory() ? undefined : nested + basename(path) };
}

async function importOnnx(repository: Repository, names: readonly string[]): Promise<Weights> {
  const first = await readOnnx(repository, names[0]);
  if (names.length === 1) return { ...first, warnings: [], files: oneFile };
  const second = await readOnnx(repository, names[1]);
  const { model, split } = joinEncoderDecoder(first.model, second.model);
  const cached = names[1].replace(/decoder_model\.onnx$/, "decoder_with_past_model.onnx");
  const leftOut = cached !== names[1] && repository.files.has(cached);
  return {
    model,
    bytes: first.bytes + second.bytes,
    paths: [...first.paths, ...second.paths],
    warnings: leftOut ? [`${cached} is left out. For a decoder with a cache, export decoder_model_merged.onnx.`] : [],
    files: (rewritten) => new Map(split(rewritten).map((half, index) => [posix.basename(names[index]), half])),
  };
}

async function importCheckpoint(repository: Repository, name: string, config: JsonObject): Promise<Weights> {
  if (isObject(config.quantization_config)) {
    const method = config.quantization_config.quant_method ?? "bitsandbytes";
    throw new SparsecError(
      "checkpoint-quantized",
      `${repository.label} is already quantized (${method}), and compression needs the original weights.`,
      "Start from the unquantized model that its model card names, and use `quantize` in the spec.",
    );
  }
  if (Object.keys(config).length === 0) {
    // A file that is not safetensors at all is the more useful thing to report.
    if (!repository.revision) await readCheckpoint(repository, name);
    const message = `${name} in ${repository.label} holds weights only, and no config.json says what model they are for.`;
    throw new SparsecError("config-missing", message, "Put the model's config.json beside it, or export it to ONNX.");
  }
  chooseArchitecture(config);
  const { tensors, bytes, paths } = await readCheckpoint(repository, name);
  const { model, warnings } = buildModel(config, tensors);
  return { model, bytes, paths, warnings: [...warnings, ...leftOutLayers(repository)], files: oneFile };
}

async function importWeights({ repository, folder, file }: Location, config: JsonObject): Promise<Weights> {
  if (file && !/\.safetensors(\.index\.json)?$/i.test(file)) return importOnnx(repository, [file]);
  const checkpoint = file ? wholeCheckpoint(repository, file) : findCheckpoint(repository, folder);
  const exported = file ? undefined : findOnnx(repository, folder);
  const onHub = repository.revision !== undefined;
  // Optimum can tell a model's task only from the hub.
  const howToExport = onHub ? exportHint(repository.label.slice(3)) : exportHint(repository.label, exportTask(config));

  // An export put in a local folder is deliberate. The hub's are often old, and lack the cache.
  if (exported && (!checkpoint || (!onHub && !exported[0].startsWith(`${folder}onnx/`)))) {
    return importOnnx(repository, exported);
  }
  if (!checkpoint) throw noModelError(repository, folder, howToExport);
  try {
    return await importCheckpoint(repository, checkpoint, config);
  } catch (error) {
    if (!(error instanceof UnsupportedModel)) throw error;
    if (exported) return importOnnx(repository, exported);
    throw new SparsecError(error.code, error.message, howToExport);
  }
}

/**
 * Opens a model: a .onnx or .safetensors file, a folder of either, or `hf:owner/name[@revision][/path]`.
 * Weights stay on disk until they are read.
 */
export async function importModel(reference: string, options: ImportOptions = {}): Promise<ImportedModel> {
  options.signal?.throwIfAborted();
  try {
    const location = reference.startsWith("hf:")
      ? await locateOnHub(reference, options)
      : locateOnDisk(resolveBundled(reference), options);
    const { repository, folder } = location;
    const companions = await readCompanions(repository, [folder, "", `${folder}onnx/`]);
    const config = jsonFile(companions, "config.json");
    const weights = await importWeights(location, config);
    const task = taskOf({ model: weights.model, config, companions });
    if (task === "causal" || task === "seq2seq") addGenerationConfig(companions, config);
    repository.keep?.();
    const warnings = [...repository.warnings, ...weights.warnings];
    return { ...weights, reference, revision: repository.revision, config, companions, warnings, cache: options.cache };
  } catch (error) {
    if (!(error instanceof Error && "syscall" in error)) throw error;
    const hint = "Check the path, its permissions and the free disk space. HF_HUB_CACHE moves the hub cache.";
    throw new SparsecError("model-unreadable", `Cannot open ${reference}: ${error.message}.`, hint);
  }
}

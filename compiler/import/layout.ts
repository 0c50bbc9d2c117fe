/** Decides which files of a repository are the model. */
import { posix } from "node:path";
import { SparsecError } from "../../runtime/errors.js";
import type { Repository } from "./repository.js";

const ENCODER_FILE = "encoder_model.onnx";
const DECODER_FILES = ["decoder_model_merged.onnx", "decoder_model.onnx"];

/** The files directly in `folder`, which is empty or ends in a slash. */
function filesIn(repository: Repository, folder: string, ending: RegExp): string[] {
  return [...repository.files].filter((name) => {
    const rest = name.slice(folder.length);
    // macOS leaves a `._` twin of each file on foreign disks.
    return name.startsWith(folder) && !rest.includes("/") && !rest.startsWith("._") && ending.test(rest);
  });
}

/** One ONNX file, an encoder and its decoder, or nothing when no choice is evident. */
export function findOnnx(repository: Repository, folder: string): string[] | undefined {
  for (const place of [folder, `${folder}onnx/`]) {
    const first = (...names: string[]) => names.map((name) => place + name).find((name) => repository.files.has(name));
    const [encoder, decoder] = [first(ENCODER_FILE), first(...DECODER_FILES)];
    if (encoder && decoder) return [encoder, decoder];
    const all = filesIn(repository, place, /\.onnx$/i);
    const single = first("model.onnx") ?? decoder ?? (all.length === 1 ? all[0] : undefined);
    if (single) return [single];
  }
  return undefined;
}

/** A safetensors file, or the index of a sharded checkpoint. */
export function findCheckpoint(repository: Repository, folder: string): string | undefined {
  const usual = ["model.safetensors", "model.safetensors.index.json"].map((name) => folder + name);
  const all = filesIn(repository, folder, /\.safetensors$/i);
  return usual.find((name) => repository.files.has(name)) ?? (all.length === 1 ? all[0] : undefined);
}

/** The index that a shard belongs to, or else the file itself. */
export function wholeCheckpoint(repository: Repository, file: string): string {
  const index = file.replace(/-\d+-of-\d+\.safetensors$/, ".safetensors.index.json");
  return repository.files.has(index) ? index : file;
}

export function exportHint(source: string, task?: string): string {
  const quoted = /^[\w./:@-]+$/.test(source) ? source : `"${source}"`;
  const command = `optimum-cli export onnx -m ${quoted}${task ? ` --task ${task}` : ""} exported`;
  return `Export it with \`pip install "optimum-onnx[onnxruntime]"\` and \`${command}\`, then give sparsec the folder "exported".`;
}

/** Says why a folder has no model that can be chosen. */
export function noModelError(repository: Repository, folder: string, howToExport: string): SparsecError {
  const place = posix.join(repository.label, folder).replace(/\/$/, "");
  const candidates = [folder, `${folder}onnx/`].flatMap((at) => filesIn(repository, at, /\.(onnx|safetensors)$/i));
  if (candidates.length > 0) {
    const message = `${place} holds several models: ${candidates.slice(0, 8).join(", ")}.`;
    return new SparsecError("model-ambiguous", message, `Name one, as in ${repository.label}/${candidates[0]}.`);
  }
  const [pickle] = filesIn(repository, folder, /^pytorch_model.*\.bin$|\.(pt|pth|ckpt)$/);
  if (pickle) {
    const message = `${place} has its weights only as a Python pickle (${pickle}), which takes Python to read.`;
    const hint = `Load it with \`transformers\` and call \`save_pretrained\`, which writes safetensors. Or: ${howToExport}`;
    return new SparsecError("model-pickle", message, hint);
  }
  const [other] = filesIn(repository, folder, /\.(gguf|h5|msgpack|tflite)$/);
  return new SparsecError(
    "model-not-found",
    `${place} has no .onnx or .safetensors file${other ? `, only ${other}` : ""}.`,
    "Give the folder or repository that holds the model in one of those formats.",
  );
}

/** `sparsec init`: a first spec for a model, checked against it before it is written. */

import { existsSync, mkdirSync, writeFileSync } from "node:fs";
import { dirname, isAbsolute, relative, resolve, sep } from "node:path";
import { formatSpec, writeSelector, writeString } from "../../dsl/index.js";
import { SparsecError } from "../../runtime/errors.js";
import { check } from "../analyze.js";
import { isFolder } from "../data/files.js";
import { importModel } from "../import/import.js";
import type { ImportedModel } from "../import/imported.js";
import { contextLength, type Task, taskOf } from "../import/traits.js";
import { findModules } from "../modules/find.js";
import type { Module } from "../modules/module.js";
import { downloadOptions, type RunOptions } from "../progress.js";
import { expandHome, resolvePath } from "../system.js";

export interface InitOptions extends RunOptions {
  /** The file to write. Without it, nothing is written and paths start from the working directory. */
  readonly output?: string;
  /** Replaces `output` if it exists. */
  readonly force?: boolean;
  /** Calibration data: a text file, a folder of pictures or a tensor file. */
  readonly data?: string;
}

export interface StarterSpec {
  readonly text: string;
  readonly file?: string;
  readonly task: Task;
  /** False when the spec only quantizes, since pruning well needs calibration data. */
  readonly prunes: boolean;
}

/** The lines of a spec that depend on its data. */
interface Data {
  readonly calibrate: string;
  readonly evaluate: string;
  /** Which of them can run as written. The others are left as comments to fill in. */
  readonly ready: "none" | "calibrate" | "both";
}

const labelledMetrics: Partial<Record<Task, string>> = {
  causal: 'perplexity("test.txt")',
  classification: 'accuracy("test.csv")',
  "image-classification": 'accuracy("test-pictures")',
};

/** A path as a spec in `directory` has to write it. */
function pathFrom(directory: string, path: string): string {
  const written = relative(directory, path).split(sep).join("/") || ".";
  // A path that shares only the root with the spec is better left absolute.
  if (isAbsolute(written) || resolve(directory, /^(\.\.\/)*/.exec(written)?.[0] ?? "") === resolve(directory, "/"))
    return path;
  return /^(hf:|~)/.test(written) ? `./${written}` : written;
}

/** The usual choice: the projections inside the blocks, which hold most weights and suffer least. */
function prunedSelectors(modules: readonly Module[]): string {
  const parts = modules
    .map(({ name }) => /^(.*\.)?blocks\.\d+\.(attn|cross|mlp)\.\w+$/.exec(name))
    .filter((found) => found !== null);
  if (parts.length > 0) {
    const kinds = [...new Set(parts.map((found) => found[2]))];
    return `${parts.some((found) => found[1]) ? "**." : ""}blocks.*.${kinds.length > 1 ? `{${kinds}}` : kinds}.*`;
  }
  if (modules.some(({ name }) => name.startsWith("blocks."))) return "blocks.**";
  const tables = new Set(modules.filter(({ kind }) => kind === "embedding").map(({ tie }) => tie));
  if (tables.size === 0) return "**";
  return modules
    .filter(({ tie }) => !tables.has(tie))
    .map(({ name }) => writeSelector(name))
    .join(",\n");
}

/** Best first. Whether one suits the model is left to the checker. */
function dataChoices(imported: ImportedModel, task: Task, directory: string, file?: string): Data[] {
  const takes = (name: string): boolean => imported.model.graph.inputs.some((input) => input.name === name);
  const [source, sample, test] =
    takes("input_ids") && imported.companions.has("tokenizer.json")
      ? ["text", "sample.txt", "test.txt"]
      : imported.companions.has("preprocessor_config.json") && takes("pixel_values")
        ? ["images", "pictures", "test-pictures"]
        : ["tensors", "sample.safetensors", "test.safetensors"];
  const evaluate = labelledMetrics[task] ?? `agreement("${test}")`;
  if (file !== undefined) {
    const path = resolvePath(".", file);
    const reader = isFolder(path) ? "images" : /\.(np[yz]|safetensors)$/i.test(path) ? "tensors" : "text";
    return [{ calibrate: `${reader}(${writeString(pathFrom(directory, path))})`, evaluate, ready: "calibrate" }];
  }
  const length = Math.min(128, contextLength(imported) ?? Infinity);
  const own: Data = {
    calibrate: `self(samples: 32, length: ${length})`,
    evaluate: `agreement(samples: 8, length: ${length})`,
    ready: "both",
  };
  return [...(task === "causal" ? [own] : []), { calibrate: `${source}("${sample}")`, evaluate, ready: "none" }];
}

function draft(reference: string, pruned: string, { calibrate, evaluate, ready }: Data): string {
  const onlyIf = (active: boolean, lines: string): string => (active ? lines : lines.replace(/^/gm, "# "));
  const note = {
    none: "Pruning well needs data like what the model will see. Name some, and uncomment these lines.",
    calibrate: "To measure what is lost, name other data and uncomment `evaluate`.",
    both: 'The model writes its own text. With real text, use text("FILE") and perplexity("FILE").',
  }[ready];
  const pruning = `let amount = 50% # try --set amount=60%\nmodules ${pruned} { sparsity amount; prune sparsegpt }`;
  const paragraphs = [
    `model ${writeString(reference)}`,
    `# ${note}\n${onlyIf(ready !== "none", `calibrate ${calibrate}`)}\n${onlyIf(ready === "both", `evaluate ${evaluate}`)}`,
    pruned === "" ? "" : onlyIf(ready !== "none", pruning),
    "modules ** { quantize int8 }",
    "# Or remove the rules, and let the compiler choose them for a size:\n# target size <= dense / 6",
  ];
  return formatSpec(paragraphs.join("\n\n"), "\n").text;
}

const occupied = (file: string): SparsecError =>
  new SparsecError("output-occupied", `${file} already exists.`, "Choose another name with -o, or add --force.");

function save(file: string, text: string, force?: boolean): void {
  try {
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, text, { flag: force ? "w" : "wx" });
  } catch (error) {
    throw new SparsecError("output-unwritable", `Cannot write ${file}: ${(error as Error).message}`);
  }
}

export async function init(model: string, options: InitOptions = {}): Promise<StarterSpec> {
  const { output, force } = options;
  if (output !== undefined && !force && existsSync(output)) throw occupied(output);
  const directory = resolve(dirname(output ?? "."));
  const imported = await importModel(model, downloadOptions(options));
  const reference = /^(hf|bundled):/.test(model) ? model : pathFrom(directory, resolve(expandHome(model)));
  const task = taskOf(imported);
  const pruned = prunedSelectors(findModules(imported.model, imported.config));
  let failure: SparsecError | undefined;
  for (const data of dataChoices(imported, task, directory, options.data)) {
    const text = draft(reference, pruned, data);
    const { diagnostics } = await check({ text, directory }, options);
    const fault = diagnostics.find(({ severity }) => severity === "error");
    if (fault === undefined) {
      if (output !== undefined) save(output, text, force);
      return { text, file: output, task, prunes: data.ready !== "none" && pruned !== "" };
    }
    failure = new SparsecError(fault.code, fault.message, fault.hint);
  }
  throw failure;
}

import { readFile } from "node:fs/promises";
import { type JsonObject, jsonBytes, jsonFile } from "./json.js";
import type { Repository } from "./repository.js";
import { buildTokenizer, VOCABULARY_FILES } from "./vocabulary.js";

const COMPANIONS = [
  "config.json",
  "generation_config.json",
  "preprocessor_config.json",
  "tokenizer.json",
  "tokenizer_config.json",
  "special_tokens_map.json",
  "chat_template.jinja",
  "modules.json",
  "sentence_bert_config.json",
  "1_Pooling/config.json",
];

/** Reads each of `names` from the first of `folders` that has it. A folder is empty or ends in a slash. */
async function readPresent(repository: Repository, folders: readonly string[], names: readonly string[]) {
  const files = new Map<string, Uint8Array>();
  for (const name of names) {
    const found = folders.map((folder) => folder + name).find((path) => repository.files.has(path));
    if (found) files.set(name, await readFile(await repository.fetch(found)));
  }
  return files;
}

/** The files that travel with a model. `config.json` is always among them, and a tokenizer always has both its files. */
export async function readCompanions(
  repository: Repository,
  folders: readonly string[],
): Promise<Map<string, Uint8Array>> {
  const files = await readPresent(repository, folders, COMPANIONS);
  if (!files.has("config.json")) files.set("config.json", jsonBytes({}));
  const specialTokens = jsonFile(files, "special_tokens_map.json");
  const saved = jsonFile(files, "tokenizer_config.json");
  const settings = { ...specialTokens, ...saved };
  if (!files.has("tokenizer.json")) {
    const vocabulary = await readPresent(repository, folders, VOCABULARY_FILES);
    const built = buildTokenizer(vocabulary, settings, jsonFile(files, "config.json"));
    if (built) files.set("tokenizer.json", jsonBytes(built));
  }
  const incomplete = !files.has("tokenizer_config.json") || Object.keys(specialTokens).some((key) => !(key in saved));
  if (files.has("tokenizer.json") && incomplete) files.set("tokenizer_config.json", jsonBytes(settings));
  return files;
}

/** For a model that writes text. Transformers.js refuses a local folder without this file. */
export function addGenerationConfig(files: Map<string, Uint8Array>, config: JsonObject): void {
  if (files.has("generation_config.json")) return;
  const tokens = Object.entries(config).filter(([key]) => key.endsWith("_token_id"));
  files.set("generation_config.json", jsonBytes(Object.fromEntries(tokens)));
}

/** Weighted layers that sentence-transformers keeps in folders of their own, outside the checkpoint. */
export function leftOutLayers(repository: Repository): string[] {
  const folders = new Set([...repository.files].flatMap((name) => /^\d+_Dense(?=\/)/.exec(name) ?? []));
  return [...folders].map(
    (folder) => `${folder} is not part of the model: embeddings are those from before that layer.`,
  );
}

import { Tokenizer as Pipeline } from "@huggingface/tokenizers";
import { SparsecError } from "../../runtime/errors.js";
import type { ImportedModel } from "./imported.js";
import { jsonFile } from "./json.js";
import { correctNormalizer, correctPreTokenizer } from "./tokenizer-corrections.js";
import { tokenText } from "./vocabulary.js";

export interface EncodeOptions {
  /** Whether to add the tokens that the model expects around a text, such as [CLS] and [SEP]. Default: true. */
  readonly specialTokens?: boolean;
  /** The second text of a pair. */
  readonly pair?: string;
  /** Cuts the end of the longer text until the result, special tokens included, fits. */
  readonly maxLength?: number;
}

export interface Encoded {
  readonly ids: number[];
  /** The segment of each token: the model's `token_type_ids`. */
  readonly typeIds: number[];
}

export interface Tokenizer {
  encode(text: string, options?: EncodeOptions): Encoded;
  /** Special tokens are left out unless asked for. */
  decode(ids: Iterable<number>, options?: { readonly specialTokens?: boolean }): string;
  readonly bosId?: number;
  readonly eosId?: number;
  /** Every token that ends generation. Chat models have several. */
  readonly eosIds: readonly number[];
  readonly padId?: number;
  readonly maskId?: number;
}

type Source = Pick<ImportedModel, "reference" | "companions" | "config" | "cache">;

/** In characters. Tokenizing a corpus takes seconds, which is much of a build that has little else to do. */
const SHORTEST_KEPT = 50_000;

function createPipeline(imported: Source): Pipeline {
  if (!imported.companions.has("tokenizer.json")) {
    throw new SparsecError(
      "tokenizer-missing",
      `${imported.reference} has no tokenizer.json, and no vocabulary that one can be built from.`,
      "Put the model's tokenizer.json beside it; `AutoTokenizer.from_pretrained(NAME).save_pretrained(FOLDER)` writes one.",
    );
  }
  const definition = jsonFile(imported.companions, "tokenizer.json");
  try {
    // The library's second argument switches on text changes that `transformers` leaves to tokenizer.json.
    const pipeline = new Pipeline({ added_tokens: [], ...definition }, {});
    correctNormalizer(pipeline.normalizer);
    correctPreTokenizer(pipeline.pre_tokenizer, definition.pre_tokenizer);
    return pipeline;
  } catch (error) {
    const message = `tokenizer.json of ${imported.reference} cannot be used: ${(error as Error).message}`;
    throw new SparsecError("tokenizer-invalid", message, "Save the tokenizer again with `transformers`.");
  }
}

/** How many tokens each text keeps of `room`: a short one stays whole, and two long ones share evenly. */
function shareRoom(first: number, second: number, room: number): [number, number] {
  const shorter = Math.min(first, second, Math.floor(room / 2));
  return first > second ? [room - shorter, shorter] : [shorter, room - shorter];
}

export function loadTokenizer(imported: Source): Tokenizer {
  const pipeline = createPipeline(imported);
  const settings = jsonFile(imported.companions, "tokenizer_config.json");
  const generation = jsonFile(imported.companions, "generation_config.json");
  const unknownId = pipeline.model?.unk_token_id;
  // The library numbers RoBERTa's second text 1, which is past the end of its one-row segment table.
  const hasSegments = pipeline.post_processor?.config.type !== "RobertaProcessing";

  function assemble(first: string[], second: string[] | null, specialTokens: boolean) {
    const result = pipeline.post_processor?.(first, second, specialTokens);
    // Processors that add nothing hand a pair back unjoined.
    if (result && !result.tokens_pair) return result;
    const tokens = first.concat(second ?? []);
    return { tokens, token_type_ids: tokens.map((_, index) => (index < first.length ? 0 : 1)) };
  }

  function encode(text: string, { specialTokens = true, pair, maxLength }: EncodeOptions = {}): Encoded {
    let first = pipeline.tokenize(text);
    let second = pair ? pipeline.tokenize(pair) : null;
    if (maxLength !== undefined) {
      const room = Math.max(0, maxLength - assemble([], second && [], specialTokens).tokens.length);
      const kept = shareRoom(first.length, second?.length ?? 0, room);
      first = first.slice(0, kept[0]);
      second = second?.slice(0, kept[1]) ?? null;
    }
    const { tokens, token_type_ids } = assemble(first, second, specialTokens);
    const ids = tokens.map((token: string) => pipeline.token_to_id(token) ?? unknownId ?? 0);
    return { ids, typeIds: (hasSegments && token_type_ids) || ids.map(() => 0) };
  }

  function encodeOnce(text: string, options: EncodeOptions = {}): Encoded {
    const { cache, companions } = imported;
    if (!cache || text.length < SHORTEST_KEPT) return encode(text, options);
    const key = cache.key("tokens", companions.get("tokenizer.json"), text, options);
    const kept = cache.get<Int32Array[]>(key);
    if (kept) return { ids: Array.from(kept[0]), typeIds: Array.from(kept[1]) };
    const encoded = encode(text, options);
    cache.put(key, [Int32Array.from(encoded.ids), Int32Array.from(encoded.typeIds)]);
    return encoded;
  }

  function decode(ids: Iterable<number>, { specialTokens = false } = {}): string {
    // An embedding table is often padded past the vocabulary.
    const known = [...ids].filter((id) => pipeline.id_to_token(id) !== undefined);
    if (known.length === 0) return "";
    const cleanUp = settings.clean_up_tokenization_spaces === true;
    return pipeline.decode(known, { skip_special_tokens: !specialTokens, clean_up_tokenization_spaces: cleanUp });
  }

  /** The ids that the model's configs give a role, then the tokenizer's own token for it. */
  function idsOf(role: string, ...usualTokens: string[]): number[] {
    const named = tokenText(settings[`${role}_token`]);
    const ids = [generation[`${role}_token_id`], imported.config[`${role}_token_id`]]
      .flat()
      .concat((named === undefined ? usualTokens : [named]).map((token) => pipeline.token_to_id(token)));
    return [...new Set(ids.filter((id): id is number => Number.isInteger(id) && (id as number) >= 0))];
  }

  const eosIds = idsOf("eos");
  return {
    encode: encodeOnce,
    decode,
    bosId: idsOf("bos")[0],
    eosId: eosIds[0],
    eosIds,
    padId: idsOf("pad", "[PAD]", "<pad>")[0],
    maskId: idsOf("mask", "[MASK]", "<mask>")[0],
  };
}

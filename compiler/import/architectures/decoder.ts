/** What decoder-only language models share. */
import type { Head } from "./architecture.js";
import { TOTAL_SEQUENCE, tokenInput } from "./attention.js";
import { embedding, linear, tokenTables } from "./layers.js";
import { BATCH, type Network, SEQUENCE } from "./network.js";

export const DECODER_HEADS: readonly Head[] = ["causal", "bare"];

interface Vocabulary {
  readonly table: string;
  readonly size: number;
  readonly width: number;
  readonly tied: boolean;
}

interface Decoder {
  readonly tokens: string;
  readonly positions: string;
  /** The `cache` setting of a layer's attention. A bare model does not generate, so it has none. */
  cache(layer: number): number | undefined;
  /** Ends the graph with the head. */
  finish(hidden: string): void;
}

/** Declares the inputs and embeds the tokens. */
export function startDecoder(network: Network, head: Head, { table, size, width, tied }: Vocabulary): Decoder {
  const causal = head === "causal";
  const ids = tokenInput(network, "input_ids");
  tokenInput(network, "attention_mask", causal ? TOTAL_SEQUENCE : SEQUENCE);
  const [input, weight] = tokenTables(network, tied, table, "lm_head.weight");
  return {
    positions: tokenInput(network, "position_ids"),
    tokens: embedding(network, input, ids, [size, width]),
    cache: (layer) => (causal ? layer : undefined),
    finish(hidden) {
      if (causal) {
        const logits = linear(network, "lm_head", hidden, [width, size], { weight, bias: false });
        network.output("logits", logits, [BATCH, SEQUENCE, size]);
      } else {
        network.output("last_hidden_state", hidden, [BATCH, SEQUENCE, width]);
      }
    },
  };
}

import type { Network } from "./network.js";
import type { Settings } from "./settings.js";

export type Head = "bare" | "causal" | "masked-lm" | "classification" | "token-classification" | "question-answering";

/** How to turn one family of `transformers` checkpoints into a graph. */
export interface Architecture {
  /** What a model with a task head puts before the tensor names of its body. */
  readonly prefix: string;
  /** The heads that `build` knows. The first is assumed when the config names no class. */
  readonly heads: readonly Head[];
  build(network: Network, settings: Settings, head: Head): void;
}

const CLASS_ENDINGS: readonly (readonly [RegExp, Head])[] = [
  [/(ForCausalLM|LMHeadModel)$/, "causal"],
  [/For(MaskedLM|PreTraining)$/, "masked-lm"],
  [/For(Sequence|Image)Classification$/, "classification"],
  [/ForTokenClassification$/, "token-classification"],
  [/ForQuestionAnswering$/, "question-answering"],
  [/(?<!Heads)Model$/, "bare"],
];

/** The head that a `transformers` class name stands for. */
export function headOfClass(className: string): Head | undefined {
  return CLASS_ENDINGS.find(([ending]) => ending.test(className))?.[1];
}

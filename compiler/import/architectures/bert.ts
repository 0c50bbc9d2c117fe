/** BERT, RoBERTa and DistilBERT: one post-norm encoder under different names, positions and heads. */
import type { Architecture } from "./architecture.js";
import { lengthOf, type Projections, paddingMask, selfAttention, tokenInput } from "./attention.js";
import { answerSpan, classify, firstToken, predictTokens, type TokenPredictor } from "./heads.js";
import {
  type Activation,
  activationOf,
  embedding,
  feedForward,
  gelu,
  layerNorm,
  linear,
  tokenTables,
} from "./layers.js";
import { BATCH, CAST, type Network, SEQUENCE } from "./network.js";
import type { Settings } from "./settings.js";

interface Encoder {
  readonly width: number;
  readonly inner: number;
  readonly headSize: number;
  readonly depth: number;
  readonly epsilon: number;
  readonly activation: Activation;
  readonly positions: (network: Network) => string;
  /** The segment of each token, when there is a segment table. */
  readonly segments?: (network: Network) => string;
  /** The names of a block's layers. */
  readonly block: (layer: number) => {
    readonly attention: string;
    readonly projections: Projections["layers"];
    readonly mlp: readonly [string, string];
    readonly norms: readonly [string, string];
  };
  readonly predictor: TokenPredictor;
  readonly classifier: { readonly dense: string; readonly op: string; readonly output: string };
}

function family(prefix: string, describe: (settings: Settings) => Encoder): Architecture {
  return {
    prefix,
    heads: ["bare", "masked-lm", "classification", "token-classification", "question-answering"],
    build(network, settings, head) {
      settings.only({ is_decoder: false, position_embedding_type: "absolute" });
      const encoder = describe(settings);
      const { width, inner, headSize, epsilon, predictor, classifier } = encoder;
      const norm = (name: string, input: string) => layerNorm(network, name, input, width, epsilon);
      const lookUp = (kind: string, ids: string, rows: number) =>
        embedding(network, `embeddings.${kind}_embeddings.weight`, ids, [rows, width]);
      const table = {
        name: "embeddings.word_embeddings.weight",
        size: settings.integer("vocab_size", 30522),
        width,
        tied: settings.flag("tie_word_embeddings", true),
      };

      const [words] = tokenTables(network, table.tied, table.name, `${predictor.decoder}.weight`);
      let hidden = embedding(network, words, tokenInput(network, "input_ids"), [table.size, width]);
      tokenInput(network, "attention_mask");
      if (encoder.segments) {
        const segments = lookUp("token_type", encoder.segments(network), settings.integer("type_vocab_size", 2));
        hidden = network.op("Add", [hidden, segments]);
      }
      network.scope = "positions";
      const positions = lookUp(
        "position",
        encoder.positions(network),
        settings.integer("max_position_embeddings", 512),
      );
      hidden = norm("embeddings.LayerNorm", network.op("Add", [hidden, positions]));
      const mask = paddingMask(network);

      for (let layer = 0; layer < encoder.depth; layer++) {
        const { attention, projections, mlp, norms } = encoder.block(layer);
        const shape = { layers: projections, width, heads: width / headSize, headSize, mask };
        hidden = norm(norms[0], network.op("Add", [selfAttention(network, attention, hidden, shape), hidden]));
        const update = feedForward(network, mlp, hidden, [width, inner], encoder.activation);
        hidden = norm(norms[1], network.op("Add", [update, hidden]));
      }

      switch (head) {
        case "masked-lm":
          return predictTokens(network, hidden, predictor, table, epsilon);
        case "classification": {
          const pooled = linear(network, classifier.dense, firstToken(network, hidden), [width, width]);
          return classify(network, classifier.output, network.op(classifier.op, [pooled]), width);
        }
        case "token-classification":
          return classify(network, "classifier", hidden, width, [BATCH, SEQUENCE]);
        case "question-answering":
          return answerSpan(network, hidden, width);
        default:
          network.output("last_hidden_state", hidden, [BATCH, SEQUENCE, width]);
      }
    },
  };
}

function countedFromZero(network: Network): string {
  return network.op("Range", [network.integer(0), lengthOf(network, "input_ids"), network.integer(1)]);
}

/** Real tokens count up from one past the padding id, and padding takes that id. */
function countedFromPadding(network: Network, paddingId: number): string {
  const padding = network.integer(paddingId);
  const real = network.op("Cast", [network.op("Not", [network.op("Equal", ["input_ids", padding])])], {
    to: CAST.int64,
  });
  return network.op("Add", [network.op("Mul", [network.op("CumSum", [real, network.integer(1)]), real]), padding]);
}

function describeBert(settings: Settings): Encoder {
  const width = settings.integer("hidden_size", 768);
  const activation = activationOf(settings, "hidden_act", "gelu");
  return {
    width,
    inner: settings.integer("intermediate_size", 3072),
    headSize: settings.headSize(width, "num_attention_heads", 12),
    depth: settings.integer("num_hidden_layers", 12),
    epsilon: settings.number("layer_norm_eps", 1e-12),
    activation,
    positions: countedFromZero,
    segments: (network) => tokenInput(network, "token_type_ids"),
    block: (layer) => ({
      attention: `encoder.layer.${layer}.attention`,
      projections: ["self.query", "self.key", "self.value", "output.dense"],
      mlp: [`encoder.layer.${layer}.intermediate.dense`, `encoder.layer.${layer}.output.dense`],
      norms: [`encoder.layer.${layer}.attention.output.LayerNorm`, `encoder.layer.${layer}.output.LayerNorm`],
    }),
    predictor: {
      dense: "cls.predictions.transform.dense",
      activation,
      norm: "cls.predictions.transform.LayerNorm",
      decoder: "cls.predictions.decoder",
      bias: "cls.predictions.bias",
    },
    classifier: { dense: "pooler.dense", op: "Tanh", output: "classifier" },
  };
}

export const bert = family("bert", describeBert);

export const roberta = family("roberta", (settings) => ({
  ...describeBert(settings),
  positions: (network) => countedFromPadding(network, settings.integer("pad_token_id", 1, 0)),
  segments: (network) => network.integer(0),
  predictor: {
    dense: "lm_head.dense",
    activation: gelu,
    norm: "lm_head.layer_norm",
    decoder: "lm_head.decoder",
    bias: "lm_head.bias",
  },
  classifier: { dense: "classifier.dense", op: "Tanh", output: "classifier.out_proj" },
}));

export const distilbert = family("distilbert", (settings) => {
  const width = settings.integer("dim", 768);
  const activation = activationOf(settings, "activation", "gelu");
  return {
    width,
    inner: settings.integer("hidden_dim", 3072),
    headSize: settings.headSize(width, "n_heads", 12),
    depth: settings.integer("n_layers", 6),
    epsilon: 1e-12,
    activation,
    positions: countedFromZero,
    block: (layer) => ({
      attention: `transformer.layer.${layer}.attention`,
      projections: ["q_lin", "k_lin", "v_lin", "out_lin"],
      mlp: [`transformer.layer.${layer}.ffn.lin1`, `transformer.layer.${layer}.ffn.lin2`],
      norms: [`transformer.layer.${layer}.sa_layer_norm`, `transformer.layer.${layer}.output_layer_norm`],
    }),
    predictor: { dense: "vocab_transform", activation, norm: "vocab_layer_norm", decoder: "vocab_projector" },
    classifier: { dense: "pre_classifier", op: "Relu", output: "classifier" },
  };
});

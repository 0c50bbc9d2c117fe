import type { Architecture } from "./architecture.js";
import { attend, causalMask } from "./attention.js";
import { DECODER_HEADS, startDecoder } from "./decoder.js";
import { activationOf, embedding, feedForward, layerNorm, linear } from "./layers.js";

const CONV1D = { inputsFirst: true };

export const gpt2: Architecture = {
  prefix: "transformer",
  heads: DECODER_HEADS,
  build(network, settings, head) {
    const width = settings.integer("n_embd", 768);
    const inner = settings.integer("n_inner", 4 * width);
    const headSize = settings.headSize(width, "n_head", 12);
    const epsilon = settings.number("layer_norm_epsilon", 1e-5);
    const activation = activationOf(settings, "activation_function", "gelu_new");
    const scale = settings.flag("scale_attn_weights", true) ? headSize ** -0.5 : 1;
    const scaleByDepth = settings.flag("scale_attn_by_inverse_layer_idx", false);
    const norm = (name: string, input: string) => layerNorm(network, name, input, width, epsilon);

    const decoder = startDecoder(network, head, {
      table: "wte.weight",
      size: settings.integer("vocab_size", 50257),
      width,
      tied: settings.flag("tie_word_embeddings", true),
    });
    const positions = embedding(network, "wpe.weight", decoder.positions, [
      settings.integer("n_positions", 1024),
      width,
    ]);
    let hidden = network.op("Add", [decoder.tokens, positions]);
    const mask = causalMask(network);

    for (let layer = 0; layer < settings.integer("n_layer", 12); layer++) {
      const block = `h.${layer}`;
      const fused = linear(network, `${block}.attn.c_attn`, norm(`${block}.ln_1`, hidden), [width, 3 * width], CONV1D);
      const mixed = attend(network, `${block}.attn`, network.split(fused, [width, width, width]), {
        heads: width / headSize,
        headSize,
        scale: scaleByDepth ? scale / (layer + 1) : scale,
        mask,
        cache: decoder.cache(layer),
      });
      hidden = network.op("Add", [hidden, linear(network, `${block}.attn.c_proj`, mixed, [width, width], CONV1D)]);

      const layers = [`${block}.mlp.c_fc`, `${block}.mlp.c_proj`] as const;
      const update = feedForward(network, layers, norm(`${block}.ln_2`, hidden), [width, inner], activation, CONV1D);
      hidden = network.op("Add", [hidden, update]);
    }
    decoder.finish(norm("ln_f", hidden));
  },
};

import { checkSpec, resolveRules } from "../../dsl/index.js";

const summary = "What it is.";
const entry = (stage, name, options = {}, rest = {}) => ({ stage, name, summary, options, ...rest });
const data = {
  file: { type: "path", required: true, summary },
  samples: { type: "integer", default: 16, min: 1, summary },
  length: { type: "integer", min: 2, summary },
  column: { type: "string", summary },
};

export const catalogue = [
  entry("calibrate", "text", data, { positional: ["file"] }),
  entry("calibrate", "self", { samples: data.samples }),
  entry("evaluate", "perplexity", data, { positional: ["file"], unbounded: true }),
  entry("evaluate", "accuracy", data, { positional: ["file"] }),
  entry("allocate", "uniform"),
  entry("allocate", "lsa", { beta: { type: "number", default: 0.1, summary } }),
  entry("prune", "wanda", {}, { patterns: ["unstructured", "nm", "block", "heads"] }),
  entry(
    "prune",
    "sparsegpt",
    {
      damping: { type: "fraction", default: 0.01, summary },
      order: { type: "choice", choices: ["natural", "by-energy"], default: "natural", summary },
      exact: { type: "boolean", default: false, summary },
    },
    { patterns: ["unstructured", "nm"] },
  ),
  entry("reconstruct", "mrp"),
  entry("decompose", "dsf"),
  entry("quantize", "int8"),
  entry("train", "sfw", { steps: { type: "integer", default: 100, min: 1, summary } }),
  entry("recover", "distill", { steps: { type: "integer", default: 100, min: 1, summary } }),
];

const roles = ["attn.q", "attn.k", "attn.v", "attn.o", "mlp.up", "mlp.down"];
export const modules = [
  { name: "embed.tokens", aliases: ["wte.weight"] },
  ...Array.from({ length: 12 }, (_, block) =>
    roles.map((role) => ({ name: `blocks.${block}.${role}`, aliases: [`/h.${block}/${role}_proj/MatMul`] })),
  ).flat(),
  { name: "head", aliases: ["lm_head.weight"] },
];

export const example = `# gpt2.sparse
model "hf:openai-community/gpt2"        # or a .onnx file
calibrate text("web.txt", samples: 16, length: 1024)
evaluate perplexity("wiki.txt", samples: 32, length: 1024)

let amount = 50%

modules blocks.*.{attn,mlp}.* {
  sparsity amount
  allocate lsa(beta: 0.04)
  prune sparsegpt
  reconstruct mrp
  quantize int8
}

modules blocks.{0..3}.attn.* { pattern 2:4; allocate uniform }
modules blocks.{8..11}.mlp.* { decompose dsf }
modules embed.tokens, head   { quantize int8 }
keep blocks.0.mlp.down

require size <= 110 MB
require perplexity <= 1.3 * dense
`;

export function compileText(text, overrides = {}) {
  const source = { file: "a.sparse", text };
  const { spec, diagnostics } = checkSpec(source, catalogue, overrides);
  const resolved = spec && resolveRules(spec, modules, catalogue);
  const all = [...diagnostics, ...(resolved?.diagnostics ?? [])];
  return { source, spec, settings: resolved?.settings, diagnostics: all, codes: all.map(({ code }) => code) };
}

/** Checks statements after a sound `model` line. */
export const check = (body, overrides = {}) => compileText(`model "m.onnx"\n${body}`, overrides);

/** One module's settings without their places: a method by its name, anything else by its value. */
export const valuesOf = (settings) =>
  Object.fromEntries(Object.entries(settings ?? {}).map(([name, { value }]) => [name, value.name ?? value]));

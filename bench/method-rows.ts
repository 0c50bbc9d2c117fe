/** The rows of the methods table. Each is a rule for GPT-2's six linear modules a block, run at each setting. */

export const settings = { "50%": "sparsity 50%", "70%": "sparsity 70%", "2:4": "pattern 2:4" } as const;
export type Setting = keyof typeof settings;

export interface Row {
  readonly clauses: string;
  /** Default: all. */
  readonly settings?: readonly Setting[];
}

const pruners = "magnitude wanda ria symwanda stochria lsa sparsegpt admm alps aap duogpt d2prune mrp".split(" ");
const refiners = ["dsnot", "r2dsnot", "sparseswaps"];
const allocators = ["global", "erk", "lamp", "owl", "lsa", "atp"];
const decompositions = ["svd", "cospadi", "dsf", "lestd"];
const unstructured: readonly Setting[] = ["50%", "70%"];

export const rows: readonly Row[] = [
  ...pruners.map((name) => ({ clauses: `prune ${name}` })),
  ...refiners.map((name) => ({ clauses: `prune wanda; refine ${name}` })),
  { clauses: "prune wanda; reconstruct mrp" },
  ...allocators.map((name) => ({ clauses: `allocate ${name}; prune sparsegpt` })),
  { clauses: "allocate losscluster(exact: true); prune sparsegpt", settings: unstructured },
  { clauses: "rotate denoise; prune sparsegpt" },
  ...decompositions.map((name) => ({ clauses: `decompose ${name}`, settings: unstructured })),
];

/** Whole specs, after the protocol's model and calibration. */
export const wholeModels: Readonly<Record<string, string>> = {
  dense: "",
  "`int8` everywhere": "modules ** { quantize int8 }",
  "`int4` everywhere": "modules ** { quantize int4 }",
  "`sparsegpt` at 60%, `int8` everywhere":
    "modules blocks.*.{attn,mlp}.* { sparsity 60%; prune sparsegpt }\nmodules ** { quantize int8 }",
};

/** The rows of the methods table. Each is a rule for GPT-2's six linear modules a block, run at each setting. */

export const settings = { "50%": "sparsity 50%", "70%": "sparsity 70%", "2:4": "pattern 2:4" } as const;
export type Setting = keyof typeof settings;

export interface Row {
  readonly clauses: string;
  /** Default: all. */
  readonly settings?: readonly Setting[];
}

export const rows: readonly Row[] = [
  { clauses: "prune sparsegpt" },
  { clauses: "prune wanda" },
  { clauses: "prune magnitude" },
];

/** Whole specs, after the protocol's model and calibration. */
export const wholeModels: Readonly<Record<string, string>> = {
  dense: "",
  "`int8` everywhere": "modules ** { quantize int8 }",
  "`int4` everywhere": "modules ** { quantize int4 }",
  "`sparsegpt` at 60%, `int8` everywhere":
    "modules blocks.*.{attn,mlp}.* { sparsity 60%; prune sparsegpt }\nmodules ** { quantize int8 }",
};

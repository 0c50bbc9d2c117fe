/** Checks the clauses of one rule. */
import { asWord, checkArguments, checkCall } from "./calls.js";
import type { Pattern } from "./catalogue.js";
import { limits } from "./limits.js";
import { writeInstead } from "./reporter.js";
import type { Activations, Clauses, ClauseValues } from "./spec.js";
import { suggest } from "./suggest.js";
import { type ClauseNode, clauseNames, isOneOf, type ValueNode } from "./syntax-tree.js";
import { checkShare, describe, reportWrongType, type Scope } from "./values.js";

const plainPatterns = ["unstructured", "neurons", "heads", "channels"] as const;

const blockSide = {
  type: "integer",
  required: true,
  min: 1,
  max: limits.patternSize,
  summary: "A side of the block.",
} as const;
export const blockEntry = {
  name: "block",
  options: { rows: blockSide, cols: blockSide },
  positional: ["rows", "cols"],
};

export function describePattern(pattern: Pattern): string {
  if (pattern.kind === "nm") return `${pattern.n}:${pattern.m}`;
  return pattern.kind === "block" ? `block(${pattern.rows}, ${pattern.cols})` : pattern.kind;
}

function checkPattern(scope: Scope, written: ValueNode): Pattern | undefined {
  const { reporter } = scope;
  const value = asWord(scope, written);
  if (value === undefined) return undefined;
  if (value.kind === "ratio") {
    const { n, m, span } = value;
    if (n >= 1 && n < m && m <= limits.patternSize) return { kind: "nm", n, m };
    const message = `N:M keeps N of every M weights, so it needs 1 <= N < M <= ${limits.patternSize}.`;
    const fix = n > m && m >= 1 ? writeInstead(`${m}:${n}`) : { hint: "A usual pattern is `2:4`." };
    return reporter.report("bad-pattern", span, message, fix);
  }
  if (value.kind === "word") {
    const kind = value.name.value.toLowerCase();
    if (isOneOf(plainPatterns, kind)) return checkArguments(scope, value, { name: kind, options: {} }) && { kind };
    if (kind === "block") {
      const sides = checkArguments(scope, value, blockEntry)?.options;
      return sides && { kind, rows: Number(sides.rows), cols: Number(sides.cols) };
    }
  }
  const fix = suggest(describe(value), [...plainPatterns, "2:4", "block(4, 4)"]);
  return reporter.report("bad-pattern", value.span, `There is no pattern \`${describe(value)}\`.`, fix);
}

function checkActivations(
  scope: Scope,
  values: readonly ValueNode[],
  earlier: Activations = {},
): Activations | undefined {
  let activations: Activations = earlier;
  for (const written of values) {
    const value = asWord(scope, written);
    if (value === undefined) return undefined;
    const name = value.kind === "word" ? value.name.value.toLowerCase() : "";
    const list = (value.kind === "word" && value.arguments) || [];
    if (name === "int8" ? activations.int8 : name === "sparse" && activations.sparsity !== undefined) {
      return scope.reporter.report("duplicate", written.span, `\`${name}\` is given twice.`, { hint: "Remove one." });
    }
    if (name === "int8" && list.length === 0) activations = { ...activations, int8: true };
    else if (name === "sparse" && list.length === 1) {
      const sparsity = checkShare(scope, list[0].value, "`sparse`");
      if (sparsity === undefined) return undefined;
      activations = { ...activations, sparsity };
    } else return reportWrongType(scope, value, "`activations`", "`int8` or `sparse(P%)`");
  }
  return activations;
}

function reportExtraValue(scope: Scope, name: string, extra: ValueNode): undefined {
  const hint =
    extra.kind === "number"
      ? "Write numbers with a decimal point and no commas."
      : "Separate clauses with `;` or a new line, and put a method's options in brackets.";
  return scope.reporter.report("syntax", extra.span, `\`${name}\` takes one value.`, { hint });
}

function checkClause(scope: Scope, name: keyof ClauseValues, node: ClauseNode, earlier: Clauses) {
  if (name === "activations") return checkActivations(scope, node.values, earlier.activations?.value);
  const [value, extra] = node.values;
  if (extra !== undefined) return reportExtraValue(scope, name, extra);
  if (name === "sparsity") return checkShare(scope, value, "`sparsity`");
  return name === "pattern" ? checkPattern(scope, value) : checkCall(scope, value, name);
}

/** Leaves out each faulty clause, and says whether there was one. */
export function checkClauses(scope: Scope, nodes: readonly ClauseNode[]): { clauses: Clauses; partial: boolean } {
  const { reporter } = scope;
  const seen = new Set<string>();
  let clauses: Clauses = {};
  let partial = false;
  for (const node of nodes) {
    const name = node.name.value.toLowerCase();
    let value: ClauseValues[keyof ClauseValues] | undefined;
    if (!isOneOf(clauseNames, name)) {
      const message = `There is no clause \`${node.name.value}\`.`;
      reporter.report("unknown-clause", node.name.span, message, suggest(name, clauseNames));
    } else if (seen.has(name) && name !== "activations") {
      reporter.report("duplicate", node.span, `This rule already has \`${name}\`.`, { hint: "Remove one of them." });
    } else if ((name === "prune" && seen.has("decompose")) || (name === "decompose" && seen.has("prune"))) {
      const hint = "Keep one of them, or give each its own modules.";
      reporter.report("conflicting-clauses", node.span, "A rule cannot both prune and decompose.", { hint });
    } else value = checkClause(scope, name, node, clauses);
    seen.add(name);
    if (value === undefined) partial = true;
    else clauses = { ...clauses, [name]: { value, span: node.span } };
  }
  return { clauses, partial };
}

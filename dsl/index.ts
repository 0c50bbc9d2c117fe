export type * from "./catalogue.js";
export { checkSpec } from "./check.js";
export { describePattern } from "./clauses.js";
export { type DiagnosticCode, diagnosticCodes } from "./codes.js";
export { formatDiagnostic, locate, printable } from "./format-diagnostic.js";
export { limits } from "./limits.js";
export { resolveRules } from "./resolve.js";
export type * from "./spec.js";
export { listOf, nearest } from "./suggest.js";

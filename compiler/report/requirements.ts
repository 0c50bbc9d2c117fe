import type { Requirement } from "../../dsl/spec.js";
import { formatBytes, formatScore, formatShare } from "../quantities.js";
import type { Report, RequirementReport } from "./report.js";

type Results = Pick<Report, "bytes" | "sparsity" | "metrics">;

const HOLDS: Readonly<Record<Requirement["comparison"], (actual: number, limit: number) => boolean>> = {
  "<=": (actual, limit) => actual <= limit,
  "<": (actual, limit) => actual < limit,
  ">=": (actual, limit) => actual >= limit,
  ">": (actual, limit) => actual > limit,
};

export function judge(requirement: Requirement, figures: { dense: number; compiled: number }): RequirementReport {
  const { text, subject, comparison, factor, offset } = requirement;
  const limit = factor === 0 ? offset : factor * figures.dense + offset;
  return { text, subject, actual: figures.compiled, limit, met: HOLDS[comparison](figures.compiled, limit) };
}

export function describeFigures({ subject, actual, limit }: RequirementReport): string[] {
  return [actual, limit].map({ size: formatBytes, sparsity: formatShare }[subject] ?? formatScore);
}

export function judgeRequirements(requirements: readonly Requirement[], results: Results): RequirementReport[] {
  const subjects: Record<string, { dense: number; compiled: number }> = {
    ...results.metrics,
    size: results.bytes,
    sparsity: { dense: 0, compiled: results.sparsity.model },
  };
  return requirements.map((requirement) => judge(requirement, subjects[requirement.subject]));
}

/** Builds with a cache of their own, for tests that compare them with a build that has none. */
import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { project } from "./project.js";

export const digestOf = (file) => createHash("sha256").update(readFileSync(file)).digest("hex");

/** Call it outside any test. */
export function cachedProject() {
  const folder = project();
  let caches = 0;
  const compile = (spec, options = {}) => folder.compile(spec, { threads: 1, ...options });
  /** All that a build gives which does not depend on how it got there. */
  const resultOf = ({ file, report }) => ({
    bytes: digestOf(file),
    modules: report.modules,
    metrics: report.metrics,
    notes: report.notes,
  });
  const plain = new Map();
  return {
    ...folder,
    compile,
    resultOf,
    newCache: () => folder.path(`cache ${caches++}`),
    async uncached(spec) {
      if (!plain.has(spec)) plain.set(spec, resultOf(await compile(spec, { cache: false })));
      return plain.get(spec);
    },
  };
}

/** An analysis whose slow functions answer from the cache. */
import type { Model } from "../../runtime/onnx/ir.js";
import type { Analysis } from "../analyze.js";
import { stagedSession } from "../calibrate/staged.js";
import type { PreparedData, PreparedMetric, Work } from "../data/source.js";
import { findModules } from "../modules/find.js";
import type { Cache } from "./cache.js";
import type { BuildRecord } from "./record.js";

/** The values of shorter samples cost more to keep, one file each, than to compute again. */
const SHORTEST_STAGED = 128;

export function withKeptScores(analysis: Analysis, record: BuildRecord, cache: Cache): Analysis {
  const { imported, data } = analysis;
  const { evaluate, calibrate } = record.spec;
  // The tokenizer and the preprocessor stand between a file and the model.
  const companions = cache.key("companions", imported.companions);

  const inStages = (model: Model, work: Work): Work => {
    const session = stagedSession(model, findModules(model, imported.config), cache, work.threads);
    return session
      ? { threads: work.threads, progress: (share) => work.progress(share), open: async () => session }
      : work;
  };

  const keptMetric = (name: string, metric: PreparedMetric): PreparedMetric => {
    const calls = evaluate.filter(({ value }) => value.name === name).map(({ value }) => record.stampOf(value));
    // Perplexity runs no model but the one that it scores.
    const staged = name === "perplexity" && Number(metric.provenance.window) >= SHORTEST_STAGED;
    const measure: PreparedMetric["measure"] = (model, dense, work) => {
      const key = cache.key("score", calls, metric.provenance, companions, model, dense);
      return cache.remember(key, () =>
        metric.measure(model, dense, staged && model !== dense ? inStages(model, work) : work),
      );
    };
    return { ...metric, measure };
  };

  const keptText = (written: PreparedData): PreparedData => ({
    ...written,
    load: (work) => {
      const key = cache.key("text", calibrate && record.stampOf(calibrate.value), companions, imported.model);
      return cache.remember(key, () => written.load(work));
    },
  });

  return {
    ...analysis,
    data: data?.provenance.text === "self-written" ? keptText(data) : data,
    metrics: new Map([...analysis.metrics].map(([name, metric]) => [name, keptMetric(name, metric)])),
  };
}

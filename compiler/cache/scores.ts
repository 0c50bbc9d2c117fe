/** An analysis whose slow functions answer from the cache. */
import type { Analysis } from "../analyze.js";
import type { PreparedData, PreparedMetric } from "../data/source.js";
import type { Cache } from "./cache.js";
import type { BuildRecord } from "./record.js";

export function withKeptScores(analysis: Analysis, record: BuildRecord, cache: Cache): Analysis {
  const { imported, data } = analysis;
  const { evaluate, calibrate } = record.spec;
  // The tokenizer and the preprocessor stand between a file and the model.
  const companions = cache.key("companions", imported.companions);

  const keptMetric = (name: string, metric: PreparedMetric): PreparedMetric => {
    const calls = evaluate.filter(({ value }) => value.name === name).map(({ value }) => record.stampOf(value));
    const measure: PreparedMetric["measure"] = (model, dense, work) => {
      const key = cache.key("score", calls, metric.provenance, companions, model, dense);
      return cache.remember(key, () => metric.measure(model, dense, work));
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

/** Classes: from a model's scores, and from the labels that people write. */
import { listOf, nearest } from "../../dsl/suggest.js";
import { SparsecError } from "../../runtime/errors.js";
import { neural } from "../../runtime/kernels/neural.js";
import type { InferenceSession } from "../../runtime/node.js";
import { fixedSize } from "../data/inputs.js";
import type { Feeds } from "../data/source.js";
import { foldName, numberIn } from "../data/table.js";
import { scoresOutput } from "../gradient/head.js";
import type { ImportedModel } from "../import/imported.js";
import { labelsOf } from "../import/traits.js";
import { finite, pickOutput, runRows } from "./outputs.js";

export interface Prediction {
  readonly index: number;
  readonly label: string;
  readonly probability: number;
}

/** Every class, likeliest first. A model with one logit has two classes, split at zero. */
export async function classify(
  imported: ImportedModel,
  session: InferenceSession,
  feeds: Feeds,
): Promise<Prediction[]> {
  const { data } = await runRows(session, feeds, pickOutput(session, "logits"));
  const logits = data.length === 1 ? Float32Array.of(0, data[0]) : data;
  const probabilities = new Float32Array(logits.length);
  neural.softmax(logits, probabilities, 1, logits.length);
  const labels = data.length === 1 ? undefined : labelsOf(imported);
  return Array.from(probabilities, (probability, index) => ({
    index,
    label: labels?.[index] ?? String(index),
    probability: finite(probability),
  })).sort((a, b) => logits[b.index] - logits[a.index]);
}

/** A function from a written label to its class. `place` says where the label was found, for messages. */
export function labelReader(imported: ImportedModel): (label: string, place: string) => number {
  const logits = scoresOutput(imported.model);
  if ((logits?.dims?.length ?? 2) !== 2) {
    const message = `Accuracy needs a classifier, and ${imported.reference} does not give one score for each class.`;
    throw new SparsecError("metric-mismatch", message, "Use `agreement`, which suits any model.");
  }
  const names = labelsOf(imported) ?? [];
  const classes = Math.max(2, fixedSize(logits, 1) ?? (names.length || Infinity));
  // ImageNet's names list synonyms, and some belong to two classes. Whole names win over synonyms.
  const indexBy = (spellings: (name: string) => string[]): Map<string, number[]> => {
    const found = new Map<string, number[]>();
    for (const [index, name] of names.entries())
      for (const key of new Set(spellings(name).map(foldName))) found.set(key, [...(found.get(key) ?? []), index]);
    return found;
  };
  const known = new Map([...indexBy((name) => name.split(",")), ...indexBy((name) => [name])]);
  // Classes named 1 to 5 must not also answer to 0.
  const numbered = names.length > 0 && names.every((name) => numberIn(name) !== undefined);

  return (label, place) => {
    const truth = classes === 2 ? ["false", "true"].indexOf(label.toLowerCase()) : -1;
    const number = numberIn(label) ?? truth;
    const matches = numbered
      ? [...names.keys()].filter((index) => numberIn(names[index]) === numberIn(label))
      : numberIn(label) === undefined
        ? known.get(foldName(label))
        : undefined;
    if (matches?.length === 1) return matches[0];
    if (!matches && Number.isInteger(number) && number >= 0 && number < classes) return number;
    const close = nearest(label, names);
    const range = Number.isFinite(classes) ? `0 to ${classes - 1}` : "0 up";
    const choices = numbered
      ? listOf(names)
      : `a class number from ${range}${names.length > 0 ? `, or one of ${listOf(names, 6)}` : ""}`;
    const problem =
      (matches?.length ?? 0) > 1 ? "names several of the model's classes" : "is not one of the model's classes";
    const hint = close && !matches ? `Did you mean "${close}"?` : `Use ${choices}.`;
    throw new SparsecError("data-label", `${place}: the label "${label}" ${problem}.`, hint);
  };
}

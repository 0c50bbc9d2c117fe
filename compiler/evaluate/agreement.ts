/** How closely a model follows the dense one. It needs no labels. Both run sample by sample, so little is held. */

import type { OptionSpecs, Options } from "../../dsl/catalogue.js";
import { neural } from "../../runtime/kernels/neural.js";
import type { InferenceSession } from "../../runtime/node.js";
import { isFolder } from "../data/files.js";
import { imageOptions, images } from "../data/images.js";
import { self } from "../data/self.js";
import { withSession } from "../data/session.js";
import type { DataContext, Feeds, Metric, PreparedData, Work } from "../data/source.js";
import { tensors } from "../data/tensors.js";
import { text, textOptions } from "../data/text.js";
import { taskOf } from "../import/traits.js";
import { total } from "../linalg/reduce.js";
import { resolvePath } from "../system.js";
import { embedder } from "./embed.js";
import { cosine, finite, pickOutput, type Rows, runRows, scoreEach, winners } from "./outputs.js";

const options = {
  ...textOptions,
  file: {
    type: "path",
    summary: "Text, a folder of pictures, or tensors. Without it a causal model writes its own text.",
  },
  samples: { type: "integer", min: 1, summary: "How many to compare. Default: as for calibration." },
  measure: {
    type: "choice",
    choices: ["top1", "kl", "cosine"],
    summary: "Same likeliest class, divergence in nats, or cosine. Default: top1 for logits, otherwise cosine.",
  },
} as const satisfies OptionSpecs;

/** Not calibration's default seed, so that the text is held out. */
const heldOutSeed = -1;

/** Each gives one score for each row. */
const measures = {
  top1(dense: Rows, other: Rows): number[] {
    const expected = winners(dense);
    return Array.from(winners(other), (index, row) => Number(index === expected[row]));
  },
  kl({ rows, cols, data }: Rows, other: Rows): number[] {
    const divergences = new Float64Array(rows);
    neural.klDivergence(data, other.data, divergences, rows, cols);
    return Array.from(divergences, (divergence) => Math.max(0, finite(divergence)));
  },
  cosine({ rows, cols, data }: Rows, other: Rows): number[] {
    const rowOf = (values: Float32Array, row: number): Float32Array => values.subarray(row * cols, (row + 1) * cols);
    return Array.from({ length: rows }, (_, row) => cosine(rowOf(data, row), rowOf(other.data, row)));
  },
};

function prepareData(given: Options<typeof options>, context: DataContext): Promise<PreparedData> {
  const { file, samples, length } = given;
  if (file === undefined)
    return self.prepare({ samples: samples ?? self.options.samples.default, length, seed: heldOutSeed }, context);
  if (isFolder(resolvePath(context.directory, file))) {
    return images.prepare({ folder: file, samples: samples ?? imageOptions.samples.default }, context);
  }
  return /\.(np[yz]|safetensors)$/i.test(file)
    ? tensors.prepare({ file, samples, labels: undefined }, context)
    : text.prepare({ ...given, file, label: undefined }, context);
}

export const agreement: Metric<typeof options> = {
  stage: "evaluate",
  name: "agreement",
  summary: "How closely the compiled model follows the dense one. It needs no labels.",
  options,
  positional: ["file"],
  async prepare(options, context) {
    const { imported } = context;
    const data = await prepareData(options, context);
    const logits = imported.model.graph.outputs.find(({ name }) => name === "logits");
    // With a single logit the likeliest class never differs.
    const measure = options.measure ?? (logits && logits.dims?.at(-1) !== 1 ? "top1" : "cosine");
    const embed = taskOf(imported) === "embedding" ? embedder(imported) : undefined;
    async function outputOf(session: InferenceSession, feeds: Feeds): Promise<Rows> {
      if (embed === undefined) return runRows(session, feeds, pickOutput(session, "logits"));
      const vector = await embed(session, feeds);
      return { rows: 1, cols: vector.length, data: vector };
    }

    let samples: Feeds[] | undefined;
    return {
      tokens: data.tokens,
      higherIsBetter: measure !== "kl",
      provenance: { ...data.provenance, measure },
      async measure(model, dense, work) {
        // A model agrees with itself exactly, because runs are deterministic.
        if (model === dense) return measure === "kl" ? 0 : 1;
        const loading = options.file === undefined ? 0.7 : 0.05;
        const part = (start: number, end: number): Work => ({
          threads: work.threads,
          open: work.open,
          progress: (share) => work.progress(start + share * (end - start)),
        });
        const loaded = samples ?? (await data.load(part(0, loading)));
        samples = loaded;
        const scores = await withSession(dense, work, (reference) =>
          scoreEach(model, loaded, part(loading, 1), async (session, feeds) =>
            measures[measure](await outputOf(reference, feeds), await outputOf(session, feeds)),
          ),
        );
        return total(scores.flat()) / scores.flat().length;
      },
    };
  },
};

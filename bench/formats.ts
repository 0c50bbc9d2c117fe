/**
 * Each format's kernel beside the dense float32 layer, by token count.
 * npx tsx bench/formats.ts [--threads 2] [--tokens 1,16,128] [--only TEXT] [--layers 36] [--product tiled]
 */
import { parseArgs } from "node:util";
import { decodePacked } from "../runtime/formats/decode.js";
import { pack } from "../runtime/formats/pack.js";
import type { PackedWeight } from "../runtime/formats/weight.js";
import { epilogueArguments } from "../runtime/kernels/activation.js";
import { activeBackend } from "../runtime/kernels/define.js";
import type { Linear } from "../runtime/linear/linear.js";
import { preparePacked, products, toPanels } from "../runtime/linear/packed.js";
import type { Holding, Product } from "../runtime/linear/packed-choice.js";
import { activateKernels } from "../runtime/node/native.js";
import { randomWeight } from "../test/support/weights.js";

const { values: options } = parseArgs({
  options: {
    threads: { type: "string", default: "2" },
    tokens: { type: "string", default: "1,4,15,16,17,128,1024" },
    only: { type: "string", default: "" },
    // Enough copies that even the smallest format does not fit in a 32 MB cache.
    layers: { type: "string", default: "72" },
    // Bypasses the break-even rules, to find where they should lie.
    product: { type: "string" },
  },
});

const [rows, cols] = [3072, 768];
const int8 = { bits: 8 };
const cases = [
  { precision: "f32" },
  { precision: "f16" },
  { precision: int8 },
  { precision: { bits: 4, groupSize: 128, zeros: true } },
  { precision: { bits: 4, groupSize: 32, zeros: true } },
  { precision: int8, structure: { kind: "nm", n: 2, m: 4 }, density: 0.5 },
  ...[0.7, 0.4, 0.3, 0.2, 0.1].map((density) => ({ precision: int8, density })),
  { precision: int8, structure: { kind: "block", rows: 16, cols: 4 }, density: 0.25 },
  { precision: "f16", density: 0.5 },
  ...[0.7, 0.5, 0.3, 0.1].map((density) => ({ precision: "f32", density })),
];

function forced(packed: PackedWeight, product: Product): Pick<Linear, "apply"> {
  const [layout, cells] = preparePacked(packed).kernel(1).replace("2:4", "pairs").split(" ");
  const matrix = toPanels(decodePacked(packed), { cells, layout } as Holding);
  return {
    apply: (input, tokens, output) => products[product](...matrix, input, tokens, output, ...epilogueArguments(rows)),
  };
}

/** Milliseconds for one layer: the lower quartile, which other work on the machine disturbs little. */
function measure(layers: readonly Pick<Linear, "apply">[], tokens: number): number {
  const input = Float32Array.from({ length: tokens * cols }, (_, at) => Math.sin(at));
  const output = new Float32Array(tokens * rows);
  const times = Array.from({ length: Math.max(Math.ceil(400 / tokens ** 0.7), 5) }, (_, call) => {
    const start = performance.now();
    layers[call % layers.length].apply(input, tokens, output);
    return performance.now() - start;
  });
  return times.sort((a, b) => a - b)[times.length >> 2];
}

activateKernels();
activeBackend().setThreads(Number(options.threads));
const counts = options.tokens.split(",").map(Number);
console.log(
  `${activeBackend().name}, ${options.threads} threads, ${rows} x ${cols}: ms a layer, and speed over the first row`,
);
console.log(
  ["format".padEnd(28), "MB".padStart(5), "load".padStart(5), ...counts.map((count) => `${count}`.padStart(14))].join(
    " ",
  ),
);
let baseline: number[] | undefined;
for (const { precision, structure, density = 1 } of cases as {
  precision: unknown;
  structure?: unknown;
  density?: number;
}[]) {
  const kind = typeof precision === "string" ? precision : `int${(precision as typeof int8).bits}`;
  const suffix = `${kind} ${Math.round(100 * (1 - density))}%`;
  if (!new RegExp(options.only).test(suffix)) continue;
  const packed = pack(randomWeight({ rows, cols, precision, structure, density }));
  const group = packed.attributes.group_size ? ` by ${packed.attributes.group_size}` : "";
  const start = performance.now();
  const layers = Array.from({ length: Number(options.layers) }, () =>
    options.product ? forced(packed, options.product as Product) : preparePacked(packed),
  );
  const load = (performance.now() - start) / layers.length;
  const times = counts.map((tokens) => measure(layers, tokens));
  const first = baseline ?? times;
  baseline = first;
  const cells = times.map((time, index) =>
    `${time.toFixed(3)} ${(first[index] / time).toFixed(2).padStart(5)}x`.padStart(14),
  );
  const name = (packed.format.replace(kind, suffix) + group).padEnd(28);
  console.log(
    [name, (packed.byteLength / 1e6).toFixed(2).padStart(5), load.toFixed(1).padStart(5), ...cells].join(" "),
  );
}

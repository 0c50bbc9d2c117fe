/** Module discovery: from the graph's structure alone, the same names for every architecture and exporter. */
import { toFloat32 } from "../../runtime/onnx/constants.js";
import type { Model } from "../../runtime/onnx/ir.js";
import { activationAfter, biasOf } from "./activation.js";
import { encoderSteps, mergeSublayers, nameBlocks } from "./blocks.js";
import { isAdded } from "./constants.js";
import { buildDataflow } from "./dataflow.js";
import { nameEnds } from "./ends.js";
import type { Module } from "./module.js";
import { findResidualBlocks } from "./residual.js";
import { branchPath, type Part, type Site, sameRows } from "./site.js";
import { findSites } from "./sites.js";
import { factorShares, type Shares, storageOf } from "./storage.js";
import { findSublayers } from "./sublayers.js";
import { Ties } from "./ties.js";
import { type Unit, Units } from "./units.js";
import { partsWith, readRows } from "./weights.js";

export { quantizedReason } from "./quantized.js";

function aliasesOf({ step, operand, parts, expanded }: Site): string[] {
  const names = [
    step.node.name,
    expanded ? "" : step.node.inputs[operand],
    ...parts.map((part) => part.dense?.name ?? ""),
  ];
  return names.filter((name) => name !== "" && !isAdded(name));
}

function readBias(site: Site, rows: readonly number[]): Float32Array | undefined {
  const bias = biasOf(site);
  const tensor = bias?.constant.leaves[0].tensor;
  if (!bias || !tensor) return undefined;
  const values = toFloat32(tensor);
  return Float32Array.from(rows, (row) => bias.scale * values[bias.offset + row]);
}

function describe(unit: Unit, ties: Ties, shares: Shares): Module {
  const { sites, rows, name = "", role, block, sublayer, heads } = unit;
  const [site] = sites;
  const parts = partsWith(site, rows);
  return {
    name,
    aliases: [...new Set(sites.flatMap(aliasesOf))],
    kind: site.kind,
    rows: rows.length,
    cols: site.cols,
    role: site.kind === "embedding" ? "embedding" : role,
    block,
    sublayer,
    heads,
    activation: site.kind === "embedding" ? undefined : activationAfter(unit.result),
    convolution: site.convolution,
    inputs: sites.map(({ input, step, transposedInput }) => ({
      value: input?.name ?? step.node.inputs[0],
      ...(transposedInput && { transposed: true }),
    })),
    outputs: sites.map(({ output }) => output.name),
    placement: {
      sites: sites.map((one) => ({
        key: one.key,
        path: branchPath(one),
        tensor: one.parts[0].dense?.tensor,
        ...(one.kind === "linear" && one.operand === 0 && { onLeft: true }),
      })),
      rows: rows.length < site.rows ? rows : undefined,
    },
    // Settled on first use, since confirming a tie reads both copies.
    get tie(): string {
      const slice = (part: Part): string =>
        sameRows(part.rows, rows) ? "" : `[${rows[0]},${rows.at(-1)},${rows.length}]`;
      return parts.map((part) => ties.key(part) + slice(part)).join("+");
    },
    ...storageOf(site, rows, shares),
    weight: () => readRows(site, rows),
    bias: () => readBias(site, rows),
  };
}

const headCountKeys = ["num_attention_heads", "n_head", "n_heads", "num_heads"];

/** In running order. `config` is the model's `config.json`, which settles what the graph leaves open. */
export function findModules(model: Model, config: Readonly<Record<string, unknown>> = {}): Module[] {
  const dataflow = buildDataflow(model.graph);
  const sites = findSites(dataflow);
  const ties = new Ties(sites);
  const claims = new Units(sites, ties);
  const layers = mergeSublayers(findSublayers(dataflow, sites), claims);
  const units = claims.complete();
  const structure = {
    layers,
    residual: findResidualBlocks(dataflow, sites),
    encoder: encoderSteps(layers),
    heads: headCountKeys.map((key) => config[key]).find((count) => typeof count === "number"),
  };
  nameBlocks(structure, units);
  units.sort((a, b) => a.order - b.order);
  nameEnds(units, { ...structure, dataflow, ties, config });
  const shares = factorShares(sites, ties);
  return units.map((unit) => describe(unit, ties, shares));
}

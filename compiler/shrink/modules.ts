import type { Model } from "../../runtime/onnx/ir.js";
import { findModules } from "../modules/find.js";
import type { Module } from "../modules/module.js";
import { cannotShrink } from "./layout.js";
import type { Selection } from "./shrink.js";

/** Finds the modules of a shrunk model, and gives a lookup by name. Each must have the shape that is expected. */
export function modulesAfter(
  shrunk: Model,
  config: Readonly<Record<string, unknown>>,
  before: readonly Module[],
  selections: readonly Selection[],
): (module: Pick<Module, "name">) => Module {
  const found = new Map(findModules(shrunk, config).map((module) => [module.name, module]));
  for (const module of before) {
    const selection = selections.find(({ units }) => units.sublayer === module.sublayer);
    const scaled = (size: number): number =>
      selection ? (size / selection.units.count) * selection.kept.length : size;
    const { name, rows, cols } = module;
    const shape = name === selection?.units.output.name ? [rows, scaled(cols)] : [scaled(rows), cols];
    if (found.get(name)?.rows === shape[0] && found.get(name)?.cols === shape[1]) continue;
    throw cannotShrink(module.sublayer ?? selections[0].units.sublayer, `${name} would no longer be recognised`);
  }
  return ({ name }) => found.get(name) as Module;
}

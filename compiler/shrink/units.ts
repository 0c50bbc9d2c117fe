/** A sublayer seen as units that can be removed whole: neurons, or key-value heads with the queries that use them. */
import type { ModuleShape } from "../methods/layer.js";
import { cannotShrink, unitRuns } from "./layout.js";

export interface Units<Shape extends ModuleShape = ModuleShape> {
  readonly sublayer: string;
  readonly kind: "heads" | "neurons";
  readonly count: number;
  /** The projections whose rows belong to units. */
  readonly inputs: readonly Shape[];
  /** The projection whose columns do. */
  readonly output: Shape;
}

/** `modules` are all those of one sublayer. */
export function unitsOf<Shape extends ModuleShape>(modules: readonly Shape[]): Units<Shape> {
  const sublayer = modules[0].sublayer ?? modules[0].name;
  const kind = sublayer.endsWith(".mlp") ? "neurons" : "heads";
  const find = (role: string): Shape => {
    const module = modules.find((candidate) => candidate.role === role);
    if (!module) throw cannotShrink(sublayer, `its ${role} projection is not a module of its own`);
    return module;
  };
  const output = find(kind === "heads" ? "o" : "down");
  for (const role of kind === "heads" ? ["q", "k", "v"] : ["up"]) find(role);
  const inputs = modules.filter((module) => module !== output);
  const count = kind === "heads" ? find("k").heads?.count : output.cols;
  if (!count || output.cols % count !== 0 || inputs.some(({ rows }) => rows % count !== 0)) {
    throw cannotShrink(sublayer, `neither the graph nor config.json shows how its rows divide into ${kind}`);
  }
  return { sublayer, kind, count, inputs, output };
}

/** The unit of each of a member's rows, or of each column of the output projection. */
export function unitsAlong({ count, output }: Units, module: ModuleShape): number[] {
  return unitRuns(count, (module === output ? module.cols : module.rows) / count);
}

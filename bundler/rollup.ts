/** `sparsec/rollup`. */
import type { Plugin } from "rollup";
import { createRollupPlugin } from "unplugin";
import { NODE_EXTERNALS } from "./assets.js";
import { Builder, type PluginOptions } from "./builder.js";
import { rollupHooks } from "./rollup-hooks.js";

export type { PluginOptions };

const sparsec = createRollupPlugin((options?: PluginOptions) => {
  const node = options?.target === "node";
  const hooks = rollupHooks(new Builder(options), () => ({ parent: "assets", node }));
  const resolveId: Plugin["resolveId"] = {
    order: "pre",
    handler: (id) => (node && NODE_EXTERNALS.includes(id) ? false : null),
  };
  return { name: "sparsec", rollup: { ...hooks, resolveId } };
}) as (options?: PluginOptions) => Plugin;
export default sparsec;

/** `sparsec/vite`. */
import { createVitePlugin, type UnpluginOptions } from "unplugin";
import type { Plugin } from "vite";
import { NODE_EXTERNALS } from "./assets.js";
import { Builder, type PluginOptions } from "./builder.js";
import { type Destination, rollupHooks } from "./rollup-hooks.js";
import { serverHooks } from "./vite-server.js";

export type { PluginOptions };

function destinationOf(context: object): Destination {
  const { config } = (context as { environment: import("vite").Environment }).environment;
  return { parent: config.build.assetsDir, node: config.consumer === "server" };
}

function plugins(options?: PluginOptions): UnpluginOptions[] {
  const builder = new Builder(options);
  const build = (): Plugin => ({
    ...(rollupHooks(builder, destinationOf) as Partial<Plugin>),
    name: "sparsec:build",
    enforce: "pre",
  });
  const settings: Partial<Plugin> = {
    config: () => ({
      // The loader is imported by generated code, which Vite's scan for dependencies never sees.
      optimizeDeps: { include: NODE_EXTERNALS },
      ssr: { external: ["sparsec"] },
      worker: { plugins: () => [build()] },
    }),
    configResolved({ root }) {
      builder.root = root;
    },
  };
  return [
    { name: "sparsec", vite: settings },
    { name: "sparsec:serve", enforce: "pre", vite: { ...serverHooks(builder), apply: "serve" } },
    { name: "sparsec:build", vite: { ...build(), apply: "build" } },
  ];
}

const sparsec = createVitePlugin(plugins) as (options?: PluginOptions) => Plugin[];
export default sparsec;

// A user's project, and the programs that run in it. No shell is involved.
import { execFile } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { root } from "../build-steps.mjs";

/** Gives the output of a script, and throws with it if the exit code is not `code`. */
export function runNode(args, { code = 0, ...options } = {}) {
  return new Promise((resolve, reject) => {
    execFile(process.execPath, args, { maxBuffer: 1 << 26, ...options }, (error, stdout, stderr) => {
      const actual = error ? (error.code ?? error.signal) : 0;
      if (actual === code) resolve({ stdout, stderr });
      else reject(new Error(`node ${args.join(" ")} ended with ${actual}, not ${code}:\n${stdout}${stderr}`));
    });
  });
}

export function npmScript() {
  if (!process.env.npm_execpath) throw new Error("Run this as `npm run check:package`.");
  return process.env.npm_execpath;
}

/** The script behind a command of one of the checkout's development dependencies. */
export function toolScript(name, command) {
  const manifest = join(root, "node_modules", name, "package.json");
  const { bin } = createRequire(import.meta.url)(manifest);
  return join(dirname(manifest), typeof bin === "string" ? bin : bin[command]);
}

export class Project {
  constructor(folder, environment = {}) {
    this.folder = folder;
    const inherited = Object.entries(process.env).filter(([name]) => !/^(SPARSEC_|NODE_PATH$)/.test(name));
    const own = { SPARSEC_CACHE_DIR: this.path("cache"), HF_HUB_OFFLINE: "1" };
    this.env = { ...Object.fromEntries(inherited), ...own, ...environment };
    mkdirSync(folder);
    this.write("package.json", '{ "private": true, "type": "module" }');
  }

  path(...names) {
    return join(this.folder, ...names);
  }

  write(name, contents) {
    writeFileSync(this.path(name), contents);
  }

  node(args, code = 0) {
    return runNode(args, { cwd: this.folder, env: this.env, code });
  }

  npm(...args) {
    return this.node([npmScript(), ...args]);
  }

  install(...args) {
    return this.npm("install", "--no-audit", "--no-fund", "--prefer-offline", ...args);
  }

  sparsec(args, code = 0) {
    return this.node([this.path("node_modules", "sparsec", "dist", "cli", "main.js"), ...args], code);
  }

  async json(...args) {
    return JSON.parse((await this.sparsec([...args, "--json"])).stdout);
  }
}

/** A project that has sparsec in its node_modules, as a user's has. It takes dist/, which `npm test` builds first. */
import { execFile } from "node:child_process";
import { cpSync, existsSync, mkdirSync, readFileSync, realpathSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { root, scratchFolder } from "./environment.js";
import { writeTinyGpt2 } from "./tiny-models.js";

export const cliScript = join(root, "dist", "cli", "main.js");

/** Call it outside any test. */
export function installedProject() {
  const directory = join(realpathSync(scratchFolder()), "my äpp");
  const home = join(directory, "node_modules", "sparsec");
  const { files } = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
  for (const name of ["package.json", ...files].filter(
    (name) => !name.startsWith("build") && existsSync(join(root, name)),
  ))
    cpSync(join(root, name), join(home, name), { recursive: true });
  for (const name of ["build", "node_modules"]) symlinkSync(join(root, name), join(home, name), "junction");
  symlinkSync(join(root, "node_modules", "vite"), join(directory, "node_modules", "vite"), "junction");
  writeTinyGpt2(join(directory, "gpt2"));
  const path = (...names) => join(directory, ...names);
  const write = (name, contents) => {
    mkdirSync(dirname(path(name)), { recursive: true });
    writeFileSync(path(name), contents);
    return path(name);
  };
  write("package.json", '{ "type": "module" }');
  const node = (...args) =>
    new Promise((resolve) =>
      execFile(process.execPath, args, { cwd: directory }, (error, stdout, stderr) =>
        resolve({ code: error?.code ?? 0, stdout, stderr }),
      ),
    );
  return {
    path,
    write,
    node,
    typeCheck: (config) => node(join(root, "node_modules", "typescript", "bin", "tsc"), "-p", config),
  };
}

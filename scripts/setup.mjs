// Brings a checkout up to date for `npm start` and `npm test`: installs what is missing, then builds what changed.
// Its arguments go to the native build.
import { spawnSync } from "node:child_process";
import { statSync } from "node:fs";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));
const modified = (name) => statSync(new URL(`../${name}`, import.meta.url), { throwIfNoEntry: false })?.mtimeMs ?? 0;

function run(...args) {
  const { status } = spawnSync(process.execPath, args, { cwd: root, stdio: "inherit" });
  if (status !== 0) process.exit(status ?? 1);
}

const npm = process.env.npm_execpath;
if (modified("node_modules/.package-lock.json") < modified("package-lock.json")) run(npm, "ci", "--ignore-scripts");
run(npm, "run", "--silent", "prepare");
run("scripts/build-native.mjs", "--optional", ...process.argv.slice(2));

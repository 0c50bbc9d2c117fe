// `npm run check:package`: packs the checkout as it is built, installs it in empty folders, and uses it there.
//   --scripts   also installs the tarball with install scripts on, which compiles the native kernels
//   --git       also installs the last commit from a git URL, which builds everything
//   --keep      leaves the folders in place
import { mkdtempSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { parseArgs } from "node:util";
import { root } from "./build-steps.mjs";
import { Project } from "./package/project.mjs";
import { checkContents, lint, pack } from "./package/tarball.mjs";
import { checkCommands, checkKernels, checkMissingPeers, checkTransformers, checkTypeScript } from "./package/uses.mjs";

const flag = { type: "boolean" };
const { values: options } = parseArgs({ options: { scripts: flag, git: flag, keep: flag } });
const scratch = realpathSync(mkdtempSync(join(tmpdir(), "sparsec-package-")));

async function step(title, work) {
  const started = performance.now();
  process.stdout.write(`${title} ... `);
  const result = await work();
  console.log(`ok (${Math.round((performance.now() - started) / 1000)} s)`);
  return result;
}

async function installAndUse(title, kernels, args, environment) {
  // With a space and an accent, as users' folders have.
  const project = new Project(join(scratch, `${title} é`), environment);
  await step(`Install from ${title}`, () => project.install(...args));
  await step(`  runs on ${kernels} kernels`, () => checkKernels(project, kernels));
  await step("  compiles and runs from the command line", () => checkCommands(project));
  await step("  compiles and runs from TypeScript", () => checkTypeScript(project));
  return project;
}

try {
  const { tarball, files } = await step("Pack", () => pack(scratch));
  await step("  holds what it must and nothing else", () => checkContents(files));
  await step("  passes publint and arethetypeswrong", () => lint(tarball));

  const noCompiler = { CXX: "no-such-compiler" };
  const project = await installAndUse("the tarball without scripts", "wasm", ["--ignore-scripts", tarball], noCompiler);
  await step("  names each missing peer", () => checkMissingPeers(project));
  await step("  survives its install script without a C++ compiler", async () => {
    await project.npm("rebuild", "--ignore-scripts=false", "sparsec");
    await checkKernels(project, "wasm");
  });
  await step("  writes folders that Transformers.js runs", () => checkTransformers(project));

  if (options.scripts) await installAndUse("the tarball", "native", ["--ignore-scripts=false", tarball]);
  if (options.git)
    await installAndUse("git", "native", ["--ignore-scripts=false", `git+${pathToFileURL(resolve(root))}`]);
} catch (error) {
  console.log("failed");
  console.error(error.message);
  process.exitCode = 1;
} finally {
  if (options.keep) console.log(`The folders are in ${scratch}.`);
  else rmSync(scratch, { recursive: true, force: true });
}

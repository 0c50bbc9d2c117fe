#!/usr/bin/env node
// Compiles runtime/kernels/native into one addon for each instruction set. Options are in docs/kernels.md.
import { execFile, spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { createRequire } from "node:module";
import { availableParallelism } from "node:os";
import { basename, dirname, join, relative, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs, promisify } from "node:util";

const root = fileURLToPath(new URL("..", import.meta.url));
const sourceFolder = join(root, "runtime", "kernels", "native");
const headers = createRequire(import.meta.url)("node-api-headers");
const features = JSON.parse(readFileSync(join(sourceFolder, "sets.json"), "utf8"));
const windows = process.platform === "win32";

const { values: options } = parseArgs({
  options: {
    isa: { type: "string", multiple: true },
    optional: { type: "boolean" },
    out: { type: "string", default: join(root, "build") },
  },
});
const objectFolder = join(options.out, "objects");

const enable = (set) => features[set].map((feature) => `-m${feature}`);
const avx512Macros = ["-DSPARSEC_AVX2", "-DSPARSEC_AVX512"];
// GCC 12 warns about the deliberately undefined vectors in its own AVX-512 header.
const quietUndefined = ["-Wno-unknown-warning-option", "-Wno-uninitialized", "-Wno-maybe-uninitialized"];
const setFlags = {
  avx512: [...enable("avx512"), ...avx512Macros, ...quietUndefined],
  avx2: [...enable("avx2"), "-DSPARSEC_AVX2"],
  portable: [],
  // Inlining emulated intrinsics into unrolled loops takes minutes.
  "avx512-emulated": [
    ...enable("avx2"),
    ...avx512Macros,
    "-DSPARSEC_EMULATED",
    "-DSIMDE_NO_INLINE",
    "-O1",
    "-fno-inline",
    "-w",
    "-Wno-psabi",
  ],
};
// Without contraction, a sum rounds the same way wherever the compiler inlines it.
const commonFlags = [
  ...["-std=c++17", "-O2", "-ffp-contract=off", "-fno-math-errno", "-fno-strict-aliasing", "-Wall"],
  ...(windows ? ["-DNOMINMAX"] : ["-fPIC", "-fvisibility=hidden", "-pthread"]),
  ...(process.env.CXXFLAGS?.split(/\s+/).filter(Boolean) ?? []),
];

function findCompiler() {
  for (const command of process.env.CXX ? [process.env.CXX] : windows ? ["clang++"] : ["c++", "g++", "clang++"]) {
    const ask = (flag) => spawnSync(command, [flag], { encoding: "utf8" });
    const version = ask("--version");
    if (version.status === 0) return { command, version: version.stdout, target: ask("-dumpmachine").stdout };
  }
  throw new Error("No C++ compiler was found. Install g++ or clang++, or name one in CXX.");
}

let idle = availableParallelism();
const waiting = [];

/** Runs a tool when a core is free. */
async function run(command, args) {
  if (idle > 0) idle--;
  else await new Promise((resolve) => waiting.push(resolve));
  try {
    const { stderr } = await promisify(execFile)(command, args, { maxBuffer: 1 << 26 });
    process.stderr.write(stderr);
  } catch (error) {
    throw new Error(error.stderr || error.message);
  } finally {
    if (waiting.length > 0) waiting.shift()();
    else idle++;
  }
}

/** Other builds may be running, and other processes may have the old file loaded. */
async function writeAtomically(path, write) {
  const temporary = `${path}.${process.pid}.tmp`;
  try {
    await write(temporary);
    renameSync(temporary, path);
  } finally {
    rmSync(temporary, { force: true });
  }
}

const digest = (...parts) => createHash("sha256").update(JSON.stringify(parts)).digest("hex").slice(0, 16);

/** The text of a file and of the project headers that it includes. */
function sourceTexts(path, seen = new Set()) {
  if (seen.has(path) || !existsSync(path)) return [];
  seen.add(path);
  const text = readFileSync(path, "utf8");
  const included = [...text.matchAll(/^\s*#\s*include\s+"(.+?)"/gm)].map((match) => join(dirname(path), match[1]));
  return [text, ...included.flatMap((header) => sourceTexts(header, seen))];
}

const intrinsics = join(sourceFolder, "intrinsics.h");
const precompiled = new Map();
let headerFolder;

/** Parsing the intrinsics takes longer than compiling most kernels, so it is done once. Gives the flags to use it. */
function precompileIntrinsics(compiler, flags) {
  const key = digest(flags);
  const build = async () => {
    headerFolder ??= mkdtempSync(join(objectFolder, "headers-"));
    const header = join(headerFolder, `${key}.h`);
    writeFileSync(header, `#include "${intrinsics}"\n`);
    const output = `${header}.${compiler.version.includes("clang") ? "pch" : "gch"}`;
    await run(compiler.command, [...flags, "-x", "c++-header", header, "-o", output]);
    return ["-include", header];
  };
  // If this fails, each file parses the header itself and reports any real error.
  if (!precompiled.has(key))
    precompiled.set(
      key,
      build().catch(() => []),
    );
  return precompiled.get(key);
}

const objects = new Map();

function compile(compiler, source, extraFlags) {
  const flags = [...commonFlags, ...extraFlags];
  const included = new Set();
  const key = digest(compiler, flags, sourceTexts(source, included));
  const object = join(objectFolder, `${basename(source, ".cc")}-${key}.o`);
  const build = async () => {
    if (existsSync(object)) return object;
    const prefix = included.has(intrinsics) ? await precompileIntrinsics(compiler, flags) : [];
    await writeAtomically(object, (path) => run(compiler.command, [...flags, ...prefix, "-c", source, "-o", path]));
    return object;
  };
  if (!objects.has(object)) objects.set(object, build());
  return objects.get(object);
}

async function linkFlags() {
  if (process.platform === "darwin") return ["-bundle", "-undefined", "dynamic_lookup"];
  if (!windows) return ["-shared", "-ldl"];
  const library = join(objectFolder, "node.lib");
  const machine = process.arch === "arm64" ? "arm64" : "i386:x86-64";
  await writeAtomically(library, (path) =>
    run("llvm-dlltool", ["-m", machine, "-d", headers.def_paths.node_api_def, "-l", path]),
  );
  return ["-shared", library];
}

/** An addon is replaced only when all of it has compiled. */
async function buildAddon(compiler, name, pendingObjects, link) {
  const inputs = await Promise.all(pendingObjects);
  const addon = join(options.out, `${name}.node`);
  const stamp = join(objectFolder, `${name}.stamp`);
  const key = digest(inputs.map((input) => basename(input)));
  if (existsSync(addon) && existsSync(stamp) && readFileSync(stamp, "utf8") === key) return;
  await writeAtomically(addon, (path) => run(compiler.command, [...commonFlags, ...inputs, ...link, "-o", path]));
  writeFileSync(stamp, key);
  console.error(`Built ${relative(process.cwd(), addon)}`);
}

/** Old objects, and what interrupted builds left. Anything recent may belong to a build that is running. */
function removeStaleFiles() {
  const dayAgo = Date.now() - 24 * 3600 * 1000;
  for (const path of readdirSync(objectFolder).map((name) => join(objectFolder, name))) {
    const needed = path.endsWith(".stamp") || objects.has(path);
    if (!needed && statSync(path, { throwIfNoEntry: false })?.mtimeMs < dayAgo)
      rmSync(path, { recursive: true, force: true });
  }
}

/** The widest set that this CPU runs, by the probe that the runtime asks too. */
function bestSet() {
  const cpu = createRequire(import.meta.url)(resolve(options.out, "cpu.node"));
  return Object.keys(features).find((set) => features[set].every((feature) => cpu[feature]));
}

async function main() {
  const compiler = findCompiler();
  const sets = options.isa ?? (/^(x86_64|amd64)/.test(compiler.target) ? Object.keys(features) : ["portable"]);
  const unknown = sets.find((set) => set !== "best" && !Object.hasOwn(setFlags, set));
  if (unknown) throw new Error(`Unknown instruction set "${unknown}". Use ${Object.keys(setFlags).join(", ")}.`);
  mkdirSync(objectFolder, { recursive: true });

  const sources = readdirSync(sourceFolder, { recursive: true })
    .filter((name) => name.endsWith(".cc"))
    .sort()
    .map((name) => join(sourceFolder, name));
  const probe = join(sourceFolder, "host", "cpu.cc");
  const hostFlags = [`-I${headers.include_dir}`, "-DNAPI_VERSION=8"];
  // The host holds no hot loop, so every set shares one baseline build of it.
  const flagsFor = (source, set) => (dirname(source) === dirname(probe) ? hostFlags : setFlags[set]);
  const objectsOf = (set) =>
    sources.filter((source) => source !== probe).map((source) => compile(compiler, source, flagsFor(source, set)));

  const link = await linkFlags();
  await buildAddon(compiler, "cpu", [compile(compiler, probe, hostFlags)], link);
  const chosen = new Set(sets.map((set) => (set === "best" ? bestSet() : set)));
  const results = await Promise.allSettled([...chosen].map((set) => buildAddon(compiler, set, objectsOf(set), link)));
  await Promise.allSettled(objects.values());
  if (headerFolder) rmSync(headerFolder, { recursive: true, force: true });
  removeStaleFiles();
  const failed = results.find((result) => result.status === "rejected");
  if (failed) throw failed.reason;
}

try {
  await main();
} catch (error) {
  console.error(error.message);
  if (options.optional) console.error("Native kernels were not built, so sparsec will be slow. See `sparsec doctor`.");
  else process.exitCode = 1;
}

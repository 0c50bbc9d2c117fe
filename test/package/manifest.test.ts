/** What package.json promises, against the source. `npm run check:package` tries the installed package. */
import { execFileSync } from "node:child_process";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { expect, test } from "vitest";
import { root } from "../support/environment.js";

const read = (file) => readFileSync(join(root, file), "utf8");
const { dependencies, devDependencies, peerDependencies, peerDependenciesMeta, scripts, imports } = JSON.parse(
  read("package.json"),
);
const sources = JSON.parse(read("tsconfig.json")).include.flatMap((folder) =>
  readdirSync(join(root, folder), { recursive: true })
    .filter((name) => name.endsWith(".ts"))
    .map((name) => join(folder, name)),
);

/** The packages that a file names, and whether loading the file loads them. */
function packagesOf(file) {
  const statements = /^(?:import|export) (type )?[^;"]*?from "([^"]+)";|(import\(|require\(|\.url\)\()"([^"]+)"/gm;
  return [...read(file).matchAll(statements)]
    .map(([, typeOnly, fixed, , later]) => ({ name: fixed ?? later, eager: !!fixed && !typeOnly, file }))
    .map((use) => ({ ...use, name: imports[use.name]?.default ?? use.name }))
    .filter(({ name }) => !/^(\.|#|node:|sparsec\b)/.test(name))
    .map((use) => ({ ...use, name: /^(@[^/]+\/)?[^/]+/.exec(use.name)[0] }));
}

const uses = [...sources, "scripts/build-native.mjs", "scripts/build-steps.mjs"].flatMap(packagesOf);

test("the dependencies are the packages that the product uses, apart from its peers", () => {
  const needed = new Set(uses.map(({ name }) => name).filter((name) => !(name in peerDependencies)));
  expect([...needed].sort()).toEqual(Object.keys(dependencies).sort());
  expect(Object.keys(devDependencies).filter((name) => name in dependencies)).toEqual([]);
});

test("every peer is optional, and only sparsec/tfjs loads one unasked", () => {
  expect(Object.keys(peerDependencies).filter((name) => !peerDependenciesMeta[name]?.optional)).toEqual([]);
  const eager = uses.filter(({ name, eager, file }) => eager && name in peerDependencies && !file.startsWith("tfjs"));
  expect(eager).toEqual([]);
});

test("the lock file names no registry and no folder", () => {
  const { packages } = JSON.parse(read("package-lock.json"));
  expect(Object.keys(packages).filter((name) => packages[name].resolved || packages[name].link)).toEqual([]);
});

test("npm scripts need nothing of a shell but &&", () => {
  const commands = Object.values(scripts).flatMap((script) => script.split(" && "));
  const portable = /^(node|npm|tsc|tsx|vitest|biome)( ([\w.:/=-]+|"[^"$`%\\]*"))*$/;
  expect(commands.filter((command) => !portable.test(command))).toEqual([]);
});

test.skipIf(!existsSync(join(root, ".git")))("no committed file holds the path of the checkout or of a home", () => {
  const files = execFileSync("git", ["ls-files", "-z"], { cwd: root, encoding: "utf8" }).split("\0");
  const checkout = resolve(root).replace(/[^\w/]/g, ".");
  const local = new RegExp(`(?<![\\w./-])(${checkout}|/root|/home/\\w+|/Users/\\w+)/`);
  const others = files.filter((file) => file && file !== "test/package/manifest.test.ts");
  expect(others.filter((file) => existsSync(join(root, file)) && local.test(read(file)))).toEqual([]);
});

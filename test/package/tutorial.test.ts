/** The docs' code in a user's project. `npm run check:package` runs the tutorial's first steps. */
import { readdirSync } from "node:fs";
import { build } from "vite";
import { expect, onTestFinished, test, vi } from "vitest";
import { inspect, run } from "../../compiler/index.js";
import { recipe, recipeRun } from "../../scripts/package/recipes.mjs";
import { chromiumPath, launchChromium, openPage, serveFolders } from "../support/chromium.js";
import { installedProject } from "../support/installed.js";

const project = installedProject();

test.skipIf(!chromiumPath)("the tutorial's page writes what its model writes in Node", async () => {
  project.write("tiny.sparse", recipe("tutorial.md", "Write a spec", "sparse"));
  project.write("vite.config.js", recipe("tutorial.md", "Put it on a page", "js"));
  project.write("index.html", recipe("tutorial.md", "Put it on a page", "html"));
  await build({ root: project.path(), logLevel: "silent" });
  const file = readdirSync(project.path("dist"), { recursive: true }).find((name) => name.endsWith("model.onnx"));
  const { text } = await run(project.path("dist", file), recipeRun);

  const [browser, site] = await Promise.all([launchChromium(), serveFolders({ "/": project.path("dist") })]);
  onTestFinished(() => Promise.all([browser.close(), site.close()]));
  const { page, errors } = await openPage(browser, site.url);
  const shown = async () => expect([errors, await page.textContent("#story")]).toEqual([[], text]);
  await vi.waitFor(shown, { timeout: 60_000, interval: 100 });
});

test("the method in extending.md prunes", async () => {
  const script = project.write("threshold.js", recipe("extending.md", "A method", "ts"));
  expect(await project.node(script)).toMatchObject({ code: 0 });
  const { modules } = await inspect(project.path("out", "threshold"));
  expect(modules.find(({ name }) => name === "blocks.0.mlp.up").sparsity).toBeCloseTo(0.5, 3);
});

import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { build, createServer } from "vite";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { chromiumPath, isolation, launchChromium, openPage, serveFolders } from "../support/chromium.js";
import { root } from "../support/environment.js";
import { installedProject } from "../support/installed.js";
import { misspelt, programFor, quantizing, referenceOf } from "./fixtures.js";

const project = installedProject();
for (const name of ["index.html", "main.ts", "tsconfig.json", "vite.config.js"])
  cpSync(join(root, "examples", "vite", name), project.path(name));
const exampleSpec = readFileSync(join(root, "examples", "vite", "model.sparse"), "utf8").replace(/"hf:.*"/, '"gpt2"');
const spec = project.write("model.sparse", exampleSpec.replace("samples: 32", "samples: 2"));
const prompt = "on the";
const settings = { root: project.path(), base: "/site/", logLevel: "silent" };
const eventually = (check) => vi.waitFor(check, { timeout: 60_000, interval: 200 });

test("the example's import has types", async () => {
  project.write("wrong.ts", 'import model from "./model.sparse";\n// @ts-expect-error\nmodel.lod();');
  expect(await project.typeCheck("tsconfig.json")).toMatchObject({ code: 0, stdout: "" });
});

describe.skipIf(!chromiumPath)("in Chromium", () => {
  let browser;
  beforeAll(async () => {
    browser = await launchChromium();
  });
  afterAll(() => browser.close());

  async function expectContinuation({ page, errors }) {
    const expected = await (await referenceOf(project, spec)).continuing(prompt, 24);
    await eventually(async () =>
      expect([errors, await page.textContent("output")]).toEqual([[], expect.stringMatching(/^Loaded/)]),
    );
    await page.fill("input", prompt);
    await page.click("button");
    await eventually(async () => expect(await page.textContent("output")).toBe(expected));
  }

  test("the example builds and runs under a base path, and a worker can import a spec", async ({ onTestFinished }) => {
    project.write("worker.js", programFor("./model.sparse").replace("console.log", "postMessage"));
    project.write(
      "worker.html",
      `<script type="module">new Worker(new URL("./worker.js", import.meta.url), { type: "module" })
        .onmessage = ({ data }) => { globalThis.result = JSON.parse(data) }</script>`,
    );
    await build({
      ...settings,
      build: { rolldownOptions: { input: [project.path("index.html"), project.path("worker.html")] } },
    });
    const site = await serveFolders({ "/site/": project.path("dist") }, isolation);
    onTestFinished(site.close);
    const opened = await openPage(browser, `${site.url}site/`);
    await expectContinuation(opened);
    await opened.page.goto(`${site.url}site/worker.html`);
    const { logits } = await referenceOf(project, spec);
    const url = expect.stringMatching(/\/site\/assets\/model-\w{12}\/model\.onnx$/);
    await eventually(async () =>
      expect(await opened.page.evaluate("globalThis.result")).toMatchObject({ logits, url }),
    );
  });

  test("the development server shows a fault at its place, and reloads when the spec or its data is mended", async ({
    onTestFinished,
  }) => {
    project.write("model.sparse", misspelt);
    const server = await (await createServer({ ...settings, server: { host: "127.0.0.1", port: 0 } })).listen();
    onTestFinished(() => server.close());
    const opened = await openPage(browser, server.resolvedUrls.local[0]);
    const overlay = (part) => opened.page.textContent(`vite-error-overlay .${part}`);
    await eventually(async () => expect(await overlay("file")).toMatch(/model\.sparse:2:22$/));
    expect(await overlay("message-body")).toMatch(/model\.sparse:2:23.*Did you mean `int8`/s);
    expect(await overlay("frame")).toContain("quantize itn8");

    project.write("model.sparse", `${quantizing}calibrate text("data/late.txt", samples: 1, length: 8)`);
    await eventually(async () => expect(await overlay("message-body")).toContain("late.txt"));
    project.write("data/late.txt", "some words ".repeat(20));
    await expectContinuation(opened);

    const { default: model } = await server.ssrLoadModule("/model.sparse");
    expect((await model.load({ intraOpNumThreads: 1 })).outputNames).toContain("logits");
    const url = await opened.page.evaluate(
      'import("/site/model.sparse?import").then(({ default: model }) => model.url)',
    );
    const statuses = await Promise.all(
      ["config.json", "report.json"].map(async (name) => (await fetch(new URL(name, url))).status),
    );
    expect(statuses).toEqual([200, 404]);
  });
});

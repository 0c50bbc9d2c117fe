import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import sharp from "sharp";
import { expect, test } from "vitest";
import { imageFeeds } from "../../compiler/data/images.js";
import { decodeNpy } from "../../compiler/data/npy.js";
import { text } from "../../compiler/data/text.js";
import { importModel } from "../../compiler/import/import.js";
import { jsonBytes } from "../../compiler/import/json.js";
import { toValue } from "../../runtime/onnx/constants.js";
import { expectClose, randomFloats } from "../support/backends.js";
import { numbers, prepare, withInputs, work, writeFile } from "../support/data.js";
import { dataFile, hasData, hubReachable, python, root, runPython, scratchFolder } from "../support/environment.js";

const folder = scratchFolder();

test.skipIf(!hasData || !(await hubReachable()))("GPT-2's windows are those of the protocol", async () => {
  const imported = await importModel("hf:distilbert/distilgpt2");
  const starts = async (name, samples) => {
    const feeds = await (await prepare(text, imported, { file: dataFile(name), samples })).load(work);
    return feeds.map(({ input_ids }) => numbers(input_ids).slice(0, 6).join(" "));
  };
  const web = await starts("c4-sample.txt", 100);
  expect([web.length, web[0]]).toEqual([72, "19452 382 422 4025 11898 284"]);
  const wiki = await starts("wikitext2-test.txt", 32);
  expect([wiki[0], wiki[31]]).toEqual(["220 198 796 5199 347 2852", "262 717 1688 5929 5249 4905"]);
});

test.skipIf(!python)("pictures are prepared as transformers prepares them", async () => {
  const statistics = { image_mean: [0.485, 0.456, 0.406], image_std: [0.229, 0.224, 0.225] };
  const configs = [
    { image_processor_type: "ViTImageProcessor", size: 64 },
    { image_processor_type: "ViTImageProcessor", size: { height: 40, width: 56 }, resample: 1 },
    { image_processor_type: "ConvNextImageProcessor", size: 56, crop_pct: 0.875, resample: 3, ...statistics },
    { image_processor_type: "CLIPImageProcessor", size: 48, do_center_crop: true, crop_size: 45, ...statistics },
  ];
  const noise = (width, height, channels) =>
    sharp(
      Uint8Array.from(randomFloats(width * height * channels), (value) => 128 + 127 * value),
      { raw: { width, height, channels } },
    );
  const pictures = {
    "large.jpg": noise(301, 170, 3).jpeg(),
    "turned.jpg": noise(90, 61, 3).withMetadata({ orientation: 6 }).jpeg(),
    "grey.jpg": noise(80, 99, 1).toColourspace("b-w").jpeg(),
    "alpha.png": noise(31, 20, 4).png(),
    "palette.png": noise(70, 70, 3).png({ palette: true }),
  };
  const paths = await Promise.all(
    Object.entries(pictures).map(async ([name, image]) => writeFile(folder, name, await image.toBuffer())),
  );
  const folders = configs.map((config, index) =>
    dirname(writeFile(folder, `${index}/preprocessor_config.json`, jsonBytes(config))),
  );
  runPython(join(root, "test/interop/preprocess_images.py"), ...folders, "--", ...paths);

  for (const [index, config] of configs.entries()) {
    const companions = new Map([["preprocessor_config.json", jsonBytes(config)]]);
    const imported = withInputs({ companions }, [{ name: "pixel_values" }]);
    for (const [picture, path] of paths.entries()) {
      const expected = toValue(decodeNpy(readFileSync(join(folders[index], `${picture}.npy`)), path));
      const { pixel_values: actual } = await imageFeeds(imported, path);
      expect(actual.dims).toEqual(expected.dims);
      expectClose(actual.data, expected.data, 1e-6, `${path} under config ${index}`);
    }
  }
});

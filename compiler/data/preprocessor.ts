/** What `preprocessor_config.json` says to do with a picture, read as `transformers` reads it. */
import { SparsecError } from "../../runtime/errors.js";
import type { ImportedModel } from "../import/imported.js";
import { isObject, type JsonObject, jsonFile } from "../import/json.js";
import { pixelsToPlanes } from "../kernels/image.js";
import { type Filter, filters, type Picture, resizeAndCrop } from "./resize.js";

const configName = "preprocessor_config.json";
const longestSide = 4096;
/** ConvNeXt's processor crops below this size, and squashes the whole picture from it on. */
const squashedFrom = 384;

interface Size {
  readonly width: number;
  readonly height: number;
}

function invalid(problem: string): SparsecError {
  const hint = "Correct it, or preprocess the images yourself and give them as tensors.";
  return new SparsecError("preprocessor-invalid", `${configName} ${problem}.`, hint);
}

function side(value: unknown, key: string): number {
  if (Number.isInteger(value) && Number(value) >= 1 && Number(value) <= longestSide) return Number(value);
  throw invalid(`needs a \`${key}\` of 1 to ${longestSide} pixels a side`);
}

function sizeOf(value: unknown, key: string): Size {
  const [height, width] = isObject(value) ? [value.height, value.width] : Array.isArray(value) ? value : [value, value];
  return { height: side(height, key), width: side(width, key) };
}

function withShortestEdge({ width, height }: Size, edge: number): Size {
  const long = Math.trunc((edge * Math.max(width, height)) / Math.min(width, height));
  return width <= height ? { width: edge, height: long } : { width: long, height: edge };
}

/** For a picture's size, the size that it is scaled to and the size that is cut from the middle of that. */
function geometryOf(config: JsonObject, kind: string): (size: Size) => [Size, Size | undefined] {
  const crop = config.do_center_crop === true ? sizeOf(config.crop_size, "crop_size") : undefined;
  if (config.do_resize === false) return (size) => [size, crop];
  const convNext = /convnext/i.test(kind) || typeof config.crop_pct === "number";
  // A lone number is a square's side, except to the processors that go on to crop.
  const bare = typeof config.size === "number" && (convNext || /clip|mobile|^bit/i.test(kind));
  const shortest = bare ? config.size : isObject(config.size) ? config.size.shortest_edge : undefined;
  if (shortest === undefined) {
    const scaled = sizeOf(config.size, "size");
    return () => [scaled, crop];
  }
  const edge = side(shortest, "size");
  if (!convNext) return (size) => [withShortestEdge(size, edge), crop];
  const square = { width: edge, height: edge };
  const enlarged = side(Math.trunc(edge / Number(config.crop_pct ?? 0.875)), "crop_pct");
  return (size) => [edge < squashedFrom ? withShortestEdge(size, enlarged) : square, square];
}

/** For each channel, the value that each of the 256 bytes becomes. */
function valueTables(config: JsonObject, channels: number): Float32Array {
  const perChannel = (key: string, channel: number): number => {
    const value = config[key] ?? 0.5;
    return Number(Array.isArray(value) ? (value[channel] ?? value[0]) : value);
  };
  const factor = config.do_rescale === false ? 1 : Number(config.rescale_factor ?? 1 / 255);
  const tables = Float32Array.from({ length: channels * 256 }, (_, index) => {
    const [channel, value] = [index >> 8, (index & 255) * factor];
    return config.do_normalize === false
      ? value
      : (value - perChannel("image_mean", channel)) / perChannel("image_std", channel);
  });
  if (!tables.every(Number.isFinite)) throw invalid("has an unusable `image_mean`, `image_std` or `rescale_factor`");
  return tables;
}

type Preprocessor = (picture: Picture) => { dims: number[]; data: Float32Array };

/** Gives [channels, height, width] floats. */
export function loadPreprocessor(
  { companions, reference }: Pick<ImportedModel, "companions" | "reference">,
  channels: number,
): Preprocessor {
  if (!companions.has(configName)) {
    const hint = `Put one beside the model, such as {"size": 224, "image_mean": 0.5, "image_std": 0.5}, or give tensors.`;
    throw new SparsecError(
      "preprocessor-missing",
      `${reference} has no ${configName} to say how images are prepared.`,
      hint,
    );
  }
  const config = jsonFile(companions, configName);
  const kind = String(config.image_processor_type ?? config.feature_extractor_type ?? "");
  const filter: Filter | undefined = filters.get(config.resample ?? (/clip|deit|beit|^bit/i.test(kind) ? 3 : 2));
  if (filter === undefined) throw invalid("has a `resample` other than 1 (Lanczos), 2 (bilinear) or 3 (bicubic)");
  const unsupported = ["do_pad", "do_flip_channel_order", "rescale_offset", "include_top"].find(
    (key) => config[key] === true,
  );
  if (unsupported) throw invalid(`sets \`${unsupported}\`, which is not supported`);
  const geometry = geometryOf(config, kind);
  const tables = valueTables(config, channels);

  return (picture) => {
    const [scaled, kept = scaled] = geometry(picture);
    if (Math.max(kept.width, kept.height) > longestSide)
      throw invalid(`leaves a picture over ${longestSide} pixels a side`);
    const across = { scaled: scaled.width, kept: kept.width };
    const resized = resizeAndCrop(picture, across, { scaled: scaled.height, kept: kept.height }, filter);
    const data = new Float32Array(resized.data.length);
    pixelsToPlanes(resized.data, kept.width * kept.height, channels, tables, data);
    return { dims: [channels, kept.height, kept.width], data };
  };
}

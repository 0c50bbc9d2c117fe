/** Checks on one sample that a pass over the whole graph kept the model's function. */
import type { Model } from "../../runtime/onnx/ir.js";
import { ActivationStream } from "../calibrate/stream.js";
import type { Feeds } from "../data/source.js";
import type { Matrix } from "../linalg/matrix.js";
import { relativeDistance } from "./error.js";
import { asRows, mainOutput } from "./trial.js";

/** Rounding stays well below this share of the output, even with 16-bit weights. */
const TOLERANCE = 0.02;

export async function firstOutput(model: Model, feeds: Feeds, threads: number): Promise<Matrix> {
  const name = mainOutput(model);
  const tap = await new ActivationStream([feeds], threads).tap(model, [name]);
  try {
    return asRows((await tap.read(0))[name]);
  } finally {
    await tap.release();
  }
}

export async function agreeOn(model: Model, feeds: Feeds, expected: Matrix, threads: number): Promise<boolean> {
  const actual = await firstOutput(model, feeds, threads);
  return actual.rows === expected.rows && relativeDistance(actual, expected) <= TOLERANCE;
}

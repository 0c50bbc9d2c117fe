import { toValue } from "../../../runtime/onnx/constants.js";
import type { StoredTensor } from "../../../runtime/onnx/ir.js";
import { floatsOf } from "../../../runtime/ops/limits.js";
import { elementCount } from "../../../runtime/value.js";
import type { Network } from "./network.js";

/** PyTorch's default, which checkpoints do not record. */
const BATCH_NORM_EPSILON = 1e-5;

export interface ConvolutionShape {
  readonly inputs: number;
  readonly outputs: number;
  readonly kernel: number;
  readonly stride: number;
}

const floats = (tensor: StoredTensor): Float32Array => floatsOf(toValue(tensor));

function computedTensor(dims: readonly number[], compute: () => Float32Array): StoredTensor {
  return { type: "float32", dims, byteLength: 4 * elementCount(dims), bytes: () => new Uint8Array(compute().buffer) };
}

/** `name.convolution` with the batch norm `name.normalization` folded in, at the time its weights are read. */
export function convolution(network: Network, name: string, input: string, shape: ConvolutionShape): string {
  const { inputs, outputs, kernel, stride } = shape;
  const [saved, weight] = network.checkpoint.take(`${name}.convolution.weight`, [outputs, inputs, kernel, kernel]);
  const [gain, shift, mean, variance] = ["weight", "bias", "running_mean", "running_var"].map(
    (part) => network.checkpoint.take(`${name}.normalization.${part}`, [outputs])[1],
  );

  function scales(): Float32Array {
    const variances = floats(variance);
    return floats(gain).map((value, channel) => value / Math.sqrt(variances[channel] + BATCH_NORM_EPSILON));
  }

  const folded = computedTensor(weight.dims, () => {
    const values = floats(weight).slice();
    const size = values.length / outputs;
    scales().forEach((scale, channel) => {
      for (let index = channel * size; index < (channel + 1) * size; index++) values[index] *= scale;
    });
    return values;
  });
  const bias = computedTensor([outputs], () => {
    const [shifts, means] = [floats(shift), floats(mean)];
    return scales().map((scale, channel) => shifts[channel] - means[channel] * scale);
  });

  network.scope = `${name}.convolution`;
  const constants = [network.constant(saved, folded), network.constant(saved.replace(/weight$/, "bias"), bias)];
  return network.op("Conv", [input, ...constants], {
    kernel_shape: [kernel, kernel],
    strides: [stride, stride],
    pads: new Array(4).fill(kernel >> 1),
  });
}

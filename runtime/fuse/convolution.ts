/**
 * Conv on a constant weight, as a linear layer over patches. Its result stays channel-last, as a view,
 * so a chain of convolutions never transposes and a pointwise one copies nothing.
 */
import type { Implementation } from "../execute/step.js";
import { contiguous, copyInto, fromStrided, permuted, type Strided, stridedOf } from "../execute/view.js";
import { activationCodes } from "../kernels/activation.js";
import { stridesOf } from "../kernels/layout.js";
import { neural } from "../kernels/neural.js";
import type { FusedActivation, Linear } from "../linear/linear.js";
import { readInt } from "../onnx/attributes.js";
import type { Node } from "../onnx/ir.js";
import { badShape, sameDims, showDims } from "../ops/define.js";
import { floatsOf } from "../ops/limits.js";
import type { Allocate } from "../ops/operator.js";
import { allAxes, span } from "../ops/tensor/axes.js";
import { binary } from "../ops/tensor/compute.js";
import { filled } from "../ops/tensor/move.js";
import { readWindowAttributes, type WindowAttributes, type WindowAxis, windowAxes } from "../ops/window.js";
import type { Value } from "../value.js";
import { Follower } from "./follower.js";
import { modeBefore } from "./product.js";
import { fusedNode, isOperator, type Rewriter } from "./rewriter.js";
import type { Weights } from "./weights.js";

interface Convolution {
  readonly weight: string;
  /** [out, in, ...kernel] */
  readonly dims: readonly number[];
  readonly window: WindowAttributes;
  /** Whether the weight's columns are ordered [...kernel, in], which makes patches of long runs. */
  readonly channelsLast: boolean;
  readonly bias?: Float32Array;
  readonly activation?: FusedActivation;
  /** Applied after the residual, as in a ResNet block. */
  readonly finalActivation?: FusedActivation;
}

/** Patches are made about this many elements at a time, so that they are still in cache when they are used. */
const patchElements = 1 << 19;

function channelsLast(value: Value): Strided {
  return permuted(stridedOf(value), [0, ...allAxes(value.dims).slice(2), 1]);
}

function padded(image: Strided, axes: readonly WindowAxis[], allocate: Allocate): Strided {
  if (axes.every(({ before, after }) => before + after === 0)) return image;
  const sizes = axes.map(({ before, input, after }) => before + input + after);
  const whole = stridedOf(filled(image.type, [image.dims[0], ...sizes, image.dims[axes.length + 1]], 0, allocate));
  const corner = axes.reduce((sum, { before }, axis) => sum + before * whole.strides[axis + 1], 0);
  copyInto(image, whole.storage, corner, whole.strides);
  return whole;
}

/** [batch, ...positions, ...kernel, channels] over a channel-last image. */
function patchesOf(image: Strided, axes: readonly WindowAxis[]): Strided {
  const last = axes.length + 1;
  const steps = (of: "stride" | "dilation"): number[] =>
    axes.map((window, axis) => window[of] * image.strides[axis + 1]);
  return {
    ...image,
    dims: [image.dims[0], ...axes.map(({ output }) => output), ...axes.map(({ kernel }) => kernel), image.dims[last]],
    strides: [image.strides[0], ...steps("stride"), ...steps("dilation"), image.strides[last]],
  };
}

function convolutionStep(linear: Linear, convolution: Convolution): Implementation {
  const { weight, dims, window, bias, activation, finalActivation } = convolution;
  const kernel = dims.slice(2);
  const axesOf = (input: Value): WindowAxis[] => {
    if (input.dims.length === dims.length && input.dims[1] === dims[1])
      return windowAxes(window, input.dims.slice(2), kernel);
    throw badShape(`Shape ${showDims(input.dims)} cannot be convolved with a weight of shape ${showDims(dims)}.`);
  };
  const columnStrides = convolution.channelsLast
    ? stridesOf([...kernel, dims[1]])
    : [...stridesOf(kernel), span(kernel, 0)];

  const multiply = (patches: Strided, output: Float32Array, residual: Float32Array | undefined, scratch: Allocate) => {
    const [batch, lines, ...inner] = patches.dims.slice(0, kernel.length + 1);
    const apply = (input: Value, first: number, tokens: number): void => {
      const start = first * linear.rows;
      linear.apply(floatsOf(input), tokens, output.subarray(start), {
        bias,
        activation,
        residual: residual?.subarray(start),
      });
    };
    const lineTokens = span(inner, 0);
    if (linear.cols === dims[1]) return apply(contiguous(fromStrided(patches), scratch), 0, batch * lines * lineTokens);
    const chunks = Math.ceil((lines * lineTokens * linear.cols) / patchElements);
    const chunkLines = Math.ceil(lines / chunks);
    const buffer = scratch(patches.type, [chunkLines * lineTokens, linear.cols]);
    const strides = [0, ...stridesOf([lines, ...inner]).map((stride) => stride * linear.cols), ...columnStrides];
    for (let item = 0; item < batch; item++) {
      for (let line = 0; line < lines; line += chunkLines) {
        const count = Math.min(chunkLines, lines - line);
        const offset = patches.offset + item * patches.strides[0] + line * patches.strides[1];
        copyInto({ ...patches, offset, dims: patches.dims.toSpliced(0, 2, 1, count) }, buffer.data, 0, strides);
        apply(buffer, (item * lines + line) * lineTokens, count * lineTokens);
      }
    }
  };

  return {
    acceptsView: () => true,
    compute(inputs, allocate, run) {
      const scratch = run.pool.allocate;
      const [input, addend] = inputs.map((value) =>
        value && stridedOf(value).repeats > 1 ? contiguous(value, scratch) : value,
      ) as [Value, Value?];
      const axes = axesOf(input);
      const output = allocate(input.type, [input.dims[0], ...axes.map((axis) => axis.output), linear.rows]);
      let result = fromStrided(permuted(stridedOf(output), [0, axes.length + 1, ...axes.map((_, axis) => axis + 1)]));
      const isResidual = addend?.type === input.type && sameDims(addend.dims, result.dims);
      const residual = isResidual ? floatsOf(contiguous(fromStrided(channelsLast(addend)), scratch)) : undefined;
      let stored = floatsOf(output);
      if (stored.length > 0)
        multiply(patchesOf(padded(channelsLast(input), axes, scratch), axes), stored, residual, scratch);
      if (addend && !isResidual) {
        result = binary.add(contiguous(result, scratch), contiguous(addend, scratch), allocate);
        stored = floatsOf(result);
      }
      if (finalActivation) neural.activate(stored, stored, activationCodes[finalActivation]);
      return [result];
    },
    describe([input]) {
      const tokens = axesOf(input as Value).reduce((count, axis) => count * axis.output, 1);
      return { weight, kernel: linear.kernel(tokens) };
    },
  };
}

export function fuseConvolution(graph: Rewriter, node: Node, weights: Weights, patterns: boolean): void {
  if (!isOperator(node, "Conv") || readInt(node, "group", 1) !== 1) return;
  const [input, name, biasName] = node.inputs;
  const traced = weights.trace(name, false);
  const bias = graph.vector(biasName ?? "");
  if (traced === undefined || traced.dims.length < 3 || (biasName && bias?.length !== traced.dims[0])) return;
  const follower = new Follower(graph, node, patterns);
  const activation = follower.activation()?.name;
  const addend = follower.addend();
  const finalActivation = addend === "" ? undefined : follower.activation()?.name;
  const reordered = weights.channelsLast(traced);
  const window = readWindowAttributes(node);
  const convolution = {
    weight: name,
    dims: traced.dims,
    window,
    channelsLast: !!reordered,
    bias,
    activation,
    finalActivation,
  };
  const mode = modeBefore(graph, input);
  const parts = follower.parts([input, addend], [bias && "bias", activation, addend && "residual", finalActivation]);
  graph.replace(
    follower.members,
    fusedNode(parts, () => convolutionStep(weights.prepare(reordered ?? traced, mode), convolution)),
  );
}

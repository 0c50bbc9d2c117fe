import { activationCodes, erf } from "../../runtime/kernels/activation.js";
import { defineKernels } from "../../runtime/kernels/define.js";

const root = Math.sqrt(2 / Math.PI);

/** The derivative of x·σ(u), given u and its own derivative. */
function gatedSlope(x: number, u: number, rate: number): number {
  const gate = 1 / (1 + Math.exp(-u));
  return gate * (1 + x * (1 - gate) * rate);
}

const slopes: Readonly<Record<number, (x: number) => number>> = {
  [activationCodes.relu]: (x) => Number(x > 0),
  [activationCodes.gelu]: (x) => 0.5 * (1 + erf(x * Math.SQRT1_2) + root * x * Math.exp(-0.5 * x * x)),
  [activationCodes["gelu-tanh"]]: (x) =>
    gatedSlope(x, 2 * root * (x + 0.044715 * x ** 3), 2 * root * (1 + 3 * 0.044715 * x * x)),
  [activationCodes.silu]: (x) => gatedSlope(x, x, 1),
};

export const { multiplyBySlope } = defineKernels({
  /** Multiplies `values` by the derivative, at `input`, of ReLU, either GELU or SiLU. */
  multiplyBySlope(input: Float32Array, values: Float32Array, activation: number): void {
    for (let at = 0; at < input.length; at++) values[at] *= slopes[activation](input[at]);
  },
});

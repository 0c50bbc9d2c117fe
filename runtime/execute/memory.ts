/** Remembered shape arithmetic: results are reused for as long as the sizes behind them stay the same. */
import { sameDims } from "../ops/define.js";
import type { Value } from "../value.js";
import type { Inputs } from "./step.js";

/** Larger results are computed again rather than kept. */
const keptElements = 1 << 16;

function isLarge(value: Value | undefined): boolean {
  return value !== undefined && value.data.length > keptElements;
}

function isSameShortValue(left: Value, right: Value): boolean {
  if (left.data.length > 8 || left.type !== right.type || !sameDims(left.dims, right.dims)) return false;
  for (let index = 0; index < left.data.length; index++)
    if (!Object.is(left.data[index], right.data[index])) return false;
  return true;
}

/** The last results of one step, or of a stretch of steps. Values never change, so their identity stands for them. */
export class Memory {
  #dims: (readonly number[])[] = [];
  #values: Inputs = [];
  #results: readonly Value[] | undefined;

  /**
   * @param dimsSlots Slots of which only the shape is read.
   * @param valueSlots Slots that hold other remembered results.
   */
  constructor(
    readonly dimsSlots: readonly number[],
    readonly valueSlots: readonly number[],
  ) {}

  recall(slots: Inputs): readonly Value[] | undefined {
    if (this.#results === undefined) return undefined;
    const { dimsSlots, valueSlots } = this;
    for (let index = 0; index < valueSlots.length; index++) {
      if (slots[valueSlots[index]] !== this.#values[index]) return undefined;
    }
    for (let index = 0; index < dimsSlots.length; index++) {
      if (!sameDims((slots[dimsSlots[index]] as Value).dims, this.#dims[index])) return undefined;
    }
    return this.#results;
  }

  /** Returns the results to use. One that equals its last keeps that identity, so the steps after it stay current. */
  keep(slots: Inputs, results: readonly Value[]): readonly Value[] {
    const values = this.valueSlots.map((slot) => slots[slot]);
    if (results.some(isLarge) || values.some(isLarge)) return results;
    const last = this.#results;
    this.#values = values;
    this.#dims = this.dimsSlots.map((slot) => (slots[slot] as Value).dims.slice());
    this.#results = results.map((result, index) =>
      last?.[index] && isSameShortValue(last[index], result) ? last[index] : result,
    );
    return this.#results;
  }
}

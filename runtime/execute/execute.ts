/** The interpreter loop. */
import { SparsecError } from "../errors.js";
import { activeBackend } from "../kernels/define.js";
import { allocate } from "../ops/allocate.js";
import { sameDims } from "../ops/define.js";
import type { Allocate } from "../ops/operator.js";
import type { Value } from "../value.js";
import type { Block } from "./pool.js";
import type { Instruction, Program } from "./program.js";
import { atNode, type Inputs, type Run } from "./step.js";
import { View } from "./view.js";

/** How long steps may run before the event loop gets a turn. Short runs in a loop share this budget. */
const turnMilliseconds = 12;
/** Larger results of shape arithmetic are computed again rather than kept. */
const rememberedElements = 1 << 16;

let turnStart = 0;

async function yieldTurn(): Promise<void> {
  await new Promise<void>((resolve) => {
    if (typeof setImmediate === "function") return void setImmediate(resolve);
    // Browsers delay nested timers by 4 ms, but not messages.
    const { port1, port2 } = new MessageChannel();
    port1.onmessage = () => resolve(port1.close());
    port2.postMessage(0);
  });
  turnStart = performance.now();
}

/** The kernels' threads are shared, so a session with its own count claims it whenever it resumes. */
function claimThreads({ threads }: Run): void {
  if (threads !== undefined && activeBackend().threads() !== threads) activeBackend().setThreads(threads);
}

function sameElements(left: ArrayLike<unknown>, right: ArrayLike<unknown>): boolean {
  if (left.length !== right.length) return false;
  for (let index = 0; index < left.length; index++) if (!Object.is(left[index], right[index])) return false;
  return true;
}

function isCurrent(instruction: Instruction, slots: Inputs): boolean {
  const { inputs, lastInputs, lastDims } = instruction;
  if (lastDims !== undefined) return sameDims(lastDims, (slots[inputs[0]] as Value).dims);
  if (lastInputs === undefined) return false;
  for (let index = 0; index < inputs.length; index++) if (slots[inputs[index]] !== lastInputs[index]) return false;
  return true;
}

/** A result that equals the last one keeps its identity, so the steps after it stay current. */
function remember(instruction: Instruction, inputs: Inputs, results: Value[]): readonly Value[] {
  const isLarge = (value?: Value): boolean => value !== undefined && value.data.length > rememberedElements;
  const byDims = instruction.step.remembered === "dims";
  if (results.some(isLarge) || (!byDims && inputs.some(isLarge))) return results;
  if (byDims) instruction.lastDims = inputs[0]?.dims.slice();
  else instruction.lastInputs = inputs;
  instruction.lastOutputs = results.map((result, index) => {
    const last = instruction.lastOutputs?.[index];
    if (last === undefined || last.data.length > 8 || last.type !== result.type) return result;
    return sameDims(last.dims, result.dims) && sameElements(last.data, result.data) ? last : result;
  });
  return instruction.lastOutputs;
}

/** Runs a program. Its outputs never lie in memory that the pool will reuse. */
export async function execute(program: Program, given: Inputs, run: Run): Promise<Value[]> {
  const { pool, profile } = run;
  const slots = program.frame.slice();
  const blocks = new Array<Block | undefined>(slots.length);
  const clear = (slot: number): void => {
    const block = blocks[slot];
    if (block !== undefined) pool.release(block);
    slots[slot] = blocks[slot] = undefined;
  };
  const allocateOutput: Allocate = (type, dims) => {
    const value = allocate(type, dims);
    run.owned.add(value.data.buffer);
    return value;
  };
  const gather = ({ step, inputs }: Instruction): Inputs =>
    inputs.map((slot, index) => {
      const value = slots[slot];
      if (!(value instanceof View) || step.remembered === "dims" || step.acceptsView?.(index)) return value;
      const copy = value.contiguous(pool.allocate);
      const block = pool.hold(copy);
      clear(slot);
      blocks[slot] = block;
      slots[slot] = copy;
      return copy;
    });

  // The caller holds the inputs for as long as this program runs.
  program.inputs.forEach((slot, index) => {
    if (slot !== 0) slots[slot] = given[index];
  });
  claimThreads(run);
  for (const instruction of program.instructions) {
    const { step, outputs } = instruction;
    let results = instruction.lastOutputs as readonly Value[];
    if (step.remembered === undefined || !isCurrent(instruction, slots)) {
      const recorded = profile?.length;
      const start = profile ? performance.now() : 0;
      try {
        const inputs = gather(instruction);
        const source = step.remembered ? allocate : instruction.escapes ? allocateOutput : pool.allocate;
        let computed = step.compute(inputs, source, run);
        if (computed instanceof Promise) {
          computed = await computed;
          claimThreads(run);
        }
        if (outputs.some((slot, index) => slot !== 0 && (computed as Value[])[index] === undefined)) {
          throw new SparsecError("model-invalid", "It names an output that its operator does not have.");
        }
        results = step.remembered ? remember(instruction, inputs, computed) : computed;
        // A step that ran a program of its own is represented by that program's steps.
        if (profile && profile.length === recorded) {
          const milliseconds = performance.now() - start;
          profile.push({ name: step.name, operator: step.operator, ...step.describe?.(inputs, run), milliseconds });
        }
      } catch (error) {
        throw atNode(error, step);
      }
    }
    for (let index = 0; index < outputs.length; index++) {
      if (outputs[index] === 0) continue;
      slots[outputs[index]] = results[index];
      if (step.remembered === undefined) blocks[outputs[index]] = pool.hold(results[index]);
    }
    for (const slot of instruction.frees) clear(slot);
    if (step.remembered !== undefined) continue;
    pool.sweep();
    if (performance.now() - turnStart > turnMilliseconds) {
      await yieldTurn();
      claimThreads(run);
    }
  }
  const results = program.outputs.map((slot) => slots[slot] as Value);
  for (const value of results) pool.detach(value);
  return results;
}

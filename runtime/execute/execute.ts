/** The interpreter loop. */
import { SparsecError } from "../errors.js";
import { activeBackend } from "../kernels/define.js";
import { allocate } from "../ops/allocate.js";
import type { Allocate } from "../ops/operator.js";
import type { Value } from "../value.js";
import type { Block } from "./pool.js";
import { type Instruction, type Program, Stretch } from "./program.js";
import { atNode, type Inputs, type Run } from "./step.js";
import { View } from "./view.js";

/** How long steps may run before the event loop gets a turn. Short runs in a loop share this budget. */
const turnMilliseconds = 12;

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

function turnIfDue(): Promise<void> | undefined {
  return performance.now() - turnStart > turnMilliseconds ? yieldTurn() : undefined;
}

/** The kernels' threads are shared, so a session with its own count claims it whenever it resumes. */
function claimThreads({ threads }: Run): void {
  if (threads !== undefined && activeBackend().threads() !== threads) activeBackend().setThreads(threads);
}

/** The values of one program during one run. */
class Frame {
  readonly slots: (Value | undefined)[];
  /** The pooled block that each slot holds. */
  readonly #blocks: (Block | undefined)[];

  constructor(
    program: Program,
    given: Inputs,
    private readonly run: Run,
  ) {
    this.slots = program.frame.slice();
    this.#blocks = new Array(this.slots.length);
    // The caller holds the inputs for as long as this program runs.
    for (const [index, slot] of program.inputs.entries()) if (slot !== 0) this.slots[slot] = given[index];
  }

  readonly #allocateOutput: Allocate = (type, dims) => {
    const value = allocate(type, dims);
    this.run.owned.add(value.data.buffer);
    return value;
  };

  #clear(slot: number): void {
    const block = this.#blocks[slot];
    if (block !== undefined) this.run.pool.release(block);
    this.slots[slot] = this.#blocks[slot] = undefined;
  }

  #inputsOf({ step, inputs }: Instruction): Inputs {
    const values = new Array<Value | undefined>(inputs.length);
    for (let index = 0; index < inputs.length; index++) {
      const slot = inputs[index];
      const value = this.slots[slot];
      if (value instanceof View && step.remembered !== "dims" && !step.acceptsView?.(index)) {
        const copy = value.contiguous(this.run.pool.allocate);
        this.#clear(slot);
        this.#blocks[slot] = this.run.pool.hold(copy);
        this.slots[slot] = copy;
      }
      values[index] = this.slots[slot];
    }
    return values;
  }

  #compute(instruction: Instruction): Value[] | Promise<Value[]> {
    const { run } = this;
    const { step, memory, escapes } = instruction;
    const source = memory ? allocate : escapes ? this.#allocateOutput : run.pool.allocate;
    if (run.profile === undefined) return step.compute(this.#inputsOf(instruction), source, run);
    const { profile } = run;
    const [recorded, start] = [profile.length, performance.now()];
    const inputs = this.#inputsOf(instruction);
    const record = (results: Value[]): Value[] => {
      const milliseconds = performance.now() - start;
      // A step that ran a program of its own is represented by that program's steps.
      if (profile.length > recorded) return results;
      profile.push({ name: step.name, operator: step.operator, ...step.describe?.(inputs, run), milliseconds });
      return results;
    };
    const results = step.compute(inputs, source, run);
    return results instanceof Promise ? results.then(record) : record(results);
  }

  #store(outputs: readonly number[], results: readonly Value[], pooled: boolean): void {
    for (let index = 0; index < outputs.length; index++) {
      if (outputs[index] === 0) continue;
      if (results[index] === undefined) {
        throw new SparsecError("model-invalid", "It names an output that its operator does not have.");
      }
      this.slots[outputs[index]] = results[index];
      if (pooled) this.#blocks[outputs[index]] = this.run.pool.hold(results[index]);
    }
  }

  #finish({ outputs, memory }: Instruction, results: readonly Value[]): void {
    this.#store(outputs, memory ? memory.keep(this.slots, results) : results, memory === undefined);
  }

  /** Returns a promise only if the step does. */
  perform(instruction: Instruction): Promise<void> | undefined {
    try {
      const results = this.#compute(instruction);
      if (results instanceof Promise) return this.#finishLater(instruction, results);
      this.#finish(instruction, results);
      return undefined;
    } catch (error) {
      throw atNode(error, instruction.step);
    }
  }

  async #finishLater(instruction: Instruction, results: Promise<Value[]>): Promise<void> {
    try {
      this.#finish(instruction, await results);
    } catch (error) {
      throw atNode(error, instruction.step);
    }
  }

  /** Fills the outputs from memory, if what they depend on has not changed. */
  recall({ memory, outputs }: Instruction | Stretch): boolean {
    const results = memory?.recall(this.slots);
    if (results !== undefined) this.#store(outputs, results, false);
    return results !== undefined;
  }

  free(slots: readonly number[]): void {
    for (const slot of slots) this.#clear(slot);
    this.run.pool.sweep();
  }

  read(slots: readonly number[]): Value[] {
    return slots.map((slot) => this.slots[slot] as Value);
  }
}

/** Runs a program. Its outputs never lie in memory that the pool will reuse. */
export async function execute(program: Program, given: Inputs, run: Run): Promise<Value[]> {
  const frame = new Frame(program, given, run);
  const { instructions } = program;
  await turnIfDue();
  claimThreads(run);
  for (let position = 0; position < instructions.length; position++) {
    const instruction = instructions[position];
    let pending: Promise<void> | undefined;
    if (!(instruction instanceof Stretch)) {
      pending = frame.perform(instruction) ?? turnIfDue();
    } else if (!frame.recall(instruction)) {
      for (const member of instruction.members) {
        pending = frame.recall(member) ? undefined : frame.perform(member);
        if (pending !== undefined) await pending;
      }
      instruction.memory.keep(frame.slots, frame.read(instruction.outputs));
    }
    if (pending !== undefined) {
      await pending;
      claimThreads(run);
    }
    frame.free(instruction.frees);
  }
  const results = frame.read(program.outputs);
  for (const value of results) run.pool.detach(value);
  return results;
}

import { SparsecError } from "../errors.js";
import type { Value } from "../value.js";
import type { Step } from "./step.js";

/** A step with its value names resolved to slots. Slot 0 stands for an omitted value. */
export interface Instruction {
  readonly step: Step;
  readonly inputs: readonly number[];
  readonly outputs: readonly number[];
  /** Slots that no later instruction reads. */
  readonly frees: readonly number[];
  /** Its result leaves the program, so it is not taken from the pool. */
  readonly escapes: boolean;
  lastInputs?: readonly (Value | undefined)[];
  lastDims?: readonly number[];
  lastOutputs?: readonly Value[];
}

export interface Program {
  /** The slots at the start of a run: constants, and nothing elsewhere. */
  readonly frame: readonly (Value | undefined)[];
  readonly inputs: readonly number[];
  readonly instructions: readonly Instruction[];
  readonly outputs: readonly number[];
}

/** Steps in order, with the constants that they read. */
export interface Routine {
  readonly steps: readonly Step[];
  readonly constants: ReadonlyMap<string, Value>;
}

/** Operators whose output is usually their first input's data. */
const aliases = new Set(["Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Cast", "Dropout"]);

/** Keeps the steps that `outputs` need, gives each value a slot, and finds where each one dies. */
export function schedule(routine: Routine, inputs: readonly string[], outputs: readonly string[]): Program {
  const slots = new Map([["", 0]]);
  const frame: (Value | undefined)[] = [undefined];
  const slotOf = (name: string): number => {
    if (!slots.has(name)) slots.set(name, frame.push(routine.constants.get(name)) - 1);
    return slots.get(name) as number;
  };
  const lasting = new Set([
    "",
    ...routine.constants.keys(),
    ...routine.steps.flatMap((step) => (step.remembered ? step.outputs : [])),
  ]);
  const live = new Set(outputs);
  const escaping = new Set(outputs);
  const instructions: Instruction[] = [];
  for (const step of routine.steps.toReversed()) {
    if (!step.outputs.some((name) => name !== "" && live.has(name))) continue;
    const dying = new Set([...step.inputs, ...step.outputs].filter((name) => !live.has(name) && !lasting.has(name)));
    const escapes = step.outputs.some((name) => escaping.has(name));
    if (escapes && aliases.has(step.operator)) escaping.add(step.inputs[0]);
    for (const name of step.outputs) live.delete(name);
    for (const name of step.inputs) live.add(name);
    instructions.push({
      step,
      inputs: step.inputs.map(slotOf),
      outputs: step.outputs.map(slotOf),
      frees: [...dying].map(slotOf),
      escapes,
      lastInputs: undefined,
      lastDims: undefined,
      lastOutputs: undefined,
    });
  }
  const given = new Set(inputs);
  for (const name of live) {
    if (name === "" || given.has(name) || routine.constants.has(name)) continue;
    const message = `The value "${name}" is read before any node computes it.`;
    throw new SparsecError("model-invalid", message, "Export the model again.");
  }
  return { inputs: inputs.map(slotOf), outputs: outputs.map(slotOf), instructions: instructions.reverse(), frame };
}

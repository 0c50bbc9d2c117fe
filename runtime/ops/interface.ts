import type { ValueInfo } from "../onnx/ir.js";
import { valueFields } from "../onnx/schema.js";
import { MessageReader, memorySource } from "../onnx/wire-reader.js";
import { arrayTypeOf } from "./allocate.js";
import { limits, unsupported } from "./limits.js";

/** The IR models only tensor types, and keeps any other declared type among a value's preserved fields. */
function isContainer({ unknownFields }: ValueInfo): boolean {
  const declared = unknownFields && MessageReader.open(memorySource(unknownFields)).message(valueFields.type);
  return declared !== undefined && declared.encoded().length > 0;
}

/** Refuses, at load, model inputs and outputs that no value can hold. */
export function checkInterface(values: readonly ValueInfo[]): void {
  for (const value of values) {
    if (value.type !== undefined) arrayTypeOf(value.type);
    else if (isContainer(value)) throw unsupported(limits.container);
  }
}

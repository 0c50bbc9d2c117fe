// The package check type-checks this as a page's code, without Node's types.
import { InferenceSession, kernelStatus, Tensor } from "sparsec/runtime";
import model from "./tiny.sparse";

const sessions: InferenceSession[] = [await model.load(), await InferenceSession.create(new URL(model.url))];
await sessions[0].run({ x: new Tensor("float32", new Float32Array(2), [2]) });
document.title = `${kernelStatus().threads} threads, ${(await model.tokenizer()).encode("Once").ids.length} tokens`;

// @ts-expect-error An imported spec has a type.
model.unload();

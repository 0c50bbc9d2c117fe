/** A compiled model beside ONNX Runtime: the same file on both, and the peer's own forms of the dense model. */
import { copyFileSync, existsSync, mkdirSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import * as ort from "onnxruntime-node";
import { importModel } from "../../compiler/import/import.js";
import { generateTokens } from "../../compiler/tools/generation.js";
import { syntheticTokens } from "../../compiler/tools/synthetic.js";
import { causalFeeds, InferenceSession } from "../../runtime/node.js";
import { onnxRuntimeFeeds, rangeDifference } from "../harness.js";
import { python } from "../speed/models.js";

export interface Agreement {
  /** Between the prompt's logits, over their range. */
  readonly difference: number;
  /** Greedy tokens, and how many of them are equal before the first that is not. */
  readonly tokens: number;
  readonly equal: number;
}

export async function agreement(folder: string): Promise<Agreement> {
  const imported = await importModel(folder);
  const prompt = syntheticTokens(imported, 16);
  const written = async (session: unknown, Tensor?: unknown): Promise<number[]> => {
    const tokens: number[] = [];
    for await (const token of generateTokens(imported, [session as never], prompt, {
      maxTokens: 32,
      Tensor: Tensor as never,
    })) {
      tokens.push(token);
    }
    return tokens;
  };
  const ours = await InferenceSession.create(folder, { delegate: false });
  const theirs = await ort.InferenceSession.create(join(folder, "model.onnx"), { logSeverityLevel: 3 });
  const feeds = causalFeeds(ours.inputMetadata, prompt);
  const outputs = [await ours.run(feeds), await theirs.run(onnxRuntimeFeeds(feeds))];
  const [own, other] = [await written(ours), await written(theirs, ort.Tensor)];
  await Promise.all([ours.release(), theirs.release()]);
  const first = own.findIndex((token, at) => token !== other[at]);
  return {
    difference: rangeDifference(outputs[0].logits.data as Float32Array, outputs[1].logits.data as Float32Array),
    tokens: own.length,
    equal: first < 0 ? own.length : first,
  };
}

export const peers = ["fp32", "int8", "int4"] as const;

/** Optimum exports the checkpoint, so that ONNX Runtime does not run a graph of ours. */
export function peerOf(checkpoint: string, kind: (typeof peers)[number]): string {
  const folder = `${checkpoint}-${kind}`;
  if (existsSync(folder)) return folder;
  const partial = `${folder}.partial`;
  rmSync(partial, { recursive: true, force: true });
  if (kind === "fp32") {
    const task = ["--task", "text-generation-with-past", "--dtype", "fp32", "--no-post-process"];
    python("-m", "optimum.commands.optimum_cli", "export", "onnx", "-m", checkpoint, ...task, partial);
  } else {
    const source = peerOf(checkpoint, "fp32");
    mkdirSync(partial);
    python(
      fileURLToPath(new URL("peers.py", import.meta.url)),
      kind,
      join(source, "model.onnx"),
      join(partial, "model.onnx"),
    );
    copyFileSync(join(source, "config.json"), join(partial, "config.json"));
  }
  renameSync(partial, folder);
  return folder;
}

// Loads a compiled folder and continues prompts.
import { Tokenizer } from "@huggingface/tokenizers";
import { generate, InferenceSession, kernelStatus } from "sparsec/runtime";

let model;
let stopped = false;

async function readJson(url) {
  try {
    return await (await fetch(url)).json();
  } catch {
    throw new Error(`${url} is missing. "npm run model" compiles a model into public/model.`);
  }
}

const handlers = {
  async load({ folder }) {
    const [definition, config] = await Promise.all(
      ["tokenizer.json", "config.json"].map((name) => readJson(folder + name)),
    );
    const onProgress = (progress) => postMessage({ kind: "progress", ...progress });
    const session = await InferenceSession.create(folder, { onProgress });
    model = { session, tokenizer: new Tokenizer(definition, {}), stopTokens: [config.eos_token_id].flat() };
    postMessage({ kind: "ready", ...kernelStatus() });
  },

  async write({ prompt }) {
    const { session, tokenizer, stopTokens } = model;
    const { ids } = tokenizer.encode(prompt);
    const [promptLength, started] = [ids.length, performance.now()];
    stopped = false;
    for await (const id of generate(session, ids, { maxTokens: 64, stopTokens, topK: 8, seed: 1 })) {
      ids.push(id);
      // A character may span tokens, so the whole text is decoded each time.
      postMessage({ kind: "text", text: tokenizer.decode(ids, { clean_up_tokenization_spaces: false }) });
      if (stopped) break;
    }
    postMessage({ kind: "done", tokens: ids.length - promptLength, seconds: (performance.now() - started) / 1000 });
  },

  stop() {
    stopped = true;
  },
};

self.onmessage = async ({ data }) => {
  try {
    await handlers[data.kind](data);
  } catch (error) {
    postMessage({ kind: "error", message: `${error.message} ${error.hint ?? ""}`, ready: model !== undefined });
  }
};

import { generate } from "sparsec/runtime";
import model from "./model.sparse";

const [form] = document.getElementsByTagName("form");
const [input] = document.getElementsByTagName("input");
const [button] = document.getElementsByTagName("button");
const [output] = document.getElementsByTagName("output");

const [session, tokenizer] = await Promise.all([model.load(), model.tokenizer()]);
output.value = `Loaded ${(model.bytes / 1e6).toFixed(1)} MB.`;
button.disabled = false;

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  button.disabled = true;
  const { ids } = tokenizer.encode(input.value);
  try {
    for await (const id of generate(session, [...ids], { maxTokens: 24, stopTokens: tokenizer.eosIds })) {
      ids.push(id);
      output.value = tokenizer.decode(ids);
      // Lets the page draw the new token.
      await new Promise((resolve) => setTimeout(resolve));
    }
  } finally {
    button.disabled = false;
  }
});

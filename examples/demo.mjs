// `npm start`: compresses distilgpt2, times it beside the dense model, and lets it write a sentence.
// Without the hub it does the same with the small model that comes in the package.
import { spawnSync } from "node:child_process";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));

function sparsec(...args) {
  console.log(`\n$ npx sparsec ${args.map((arg) => (arg.includes(" ") ? `"${arg}"` : arg)).join(" ")}`);
  const { status } = spawnSync(process.execPath, ["dist/cli/main.js", ...args], { cwd: root, stdio: "inherit" });
  if (status !== 0) process.exit(status ?? 1);
}

const demos = {
  distilgpt2: { dense: "hf:distilbert/distilgpt2", prompt: "The best thing about living near the sea is" },
  tiny: { dense: "bundled:tiny", prompt: "Once upon a time there was a brave mouse named Nora." },
};

async function hubModelOpens() {
  const { check } = await import("../dist/compiler/index.js");
  const onProgress = ({ file, received }) =>
    process.stderr.isTTY && process.stderr.write(`\r${file}: ${Math.round(received / 1e6)} MB\x1b[K`);
  const { diagnostics } = await check({ text: `model "${demos.distilgpt2.dense}"`, directory: root }, { onProgress });
  const fault = diagnostics.find(({ severity, code }) => severity === "error" && code.startsWith("hub-"));
  if (fault) console.log(`${fault.message}\nUsing the bundled model instead.`);
  return !fault;
}

const name = (await hubModelOpens()) ? "distilgpt2" : "tiny";
const [{ dense, prompt }, output] = [demos[name], `out/${name}`];
sparsec("compile", `examples/${name}.sparse`, "-o", output);
sparsec("bench", output, "--vs", dense, "--engine", "onnxruntime", "--brief");
sparsec("run", output, "--prompt", prompt, "--max-tokens", "24", "--top-k", "8", "--seed", "1");

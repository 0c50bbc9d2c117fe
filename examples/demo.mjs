// `npm start`: compresses distilgpt2, times it beside the dense model, and lets it write a sentence.
import { spawnSync } from "node:child_process";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));

function sparsec(...args) {
  console.log(`\n$ npx sparsec ${args.map((arg) => (arg.includes(" ") ? `"${arg}"` : arg)).join(" ")}`);
  const { status } = spawnSync(process.execPath, ["dist/cli/main.js", ...args], { cwd: root, stdio: "inherit" });
  if (status !== 0) process.exit(status ?? 1);
}

const output = "out/distilgpt2";
sparsec("compile", "examples/distilgpt2.sparse", "-o", output);
sparsec("bench", output, "--vs", "hf:distilbert/distilgpt2", "--engine", "onnxruntime", "--brief");
sparsec(
  "run",
  output,
  "--prompt",
  "The best thing about living near the sea is",
  "--max-tokens",
  "24",
  "--top-k",
  "8",
  "--seed",
  "1",
);

import type { Command } from "commander";
import { type Prediction, type PredictOptions, run } from "../../compiler/index.js";
import { formatShare } from "../../compiler/quantities.js";
import { BASE_OPTION, type CommonFlags, count, MODEL_HELP, number, runOptions, workingCommand } from "../options.js";
import { plain, print, printJson, table, write } from "../terminal.js";

function show(result: Prediction): void {
  if (result.kind === "text") print("");
  else if (result.kind === "embedding") print(result.embedding.map((value) => value.toPrecision(6)).join(" "));
  else if (result.kind === "labels") {
    print(
      table(
        ["label", ">score"],
        result.labels.map(({ label, score }) => [label, formatShare(score)]),
      ),
    );
  } else if (result.kind === "tokens") {
    print(
      table(
        ["token", "label", ">score"],
        result.tokens.map(({ token, label, score }) => [token, label, formatShare(score)]),
      ),
    );
  } else {
    print(
      table(
        ["output", "shape"],
        result.outputs.map(({ name, dims }) => [name, dims.join(" x ")]),
      ),
      "Add --json for the values.",
    );
  }
}

export function addRun(program: Command): void {
  const command = workingCommand(program, "run", "generate text, embed or classify")
    .argument("<model>", MODEL_HELP)
    .option(...BASE_OPTION)
    .option("--prompt <text>", "the text to continue, embed or classify")
    .option("--pair <text>", "the second text of a pair, or the context of a question")
    .option("--image <file>", "the image to classify or embed")
    .option("--max-tokens <n>", "the most tokens to generate (default: 64)", count)
    .option("--temperature <t>", "sample at this temperature (default: greedy)", number)
    .option("--top-k <n>", "sample among the n likeliest tokens", count)
    .option("--top-p <p>", "sample among the likeliest tokens whose probabilities add up to p", number)
    .option("--seed <n>", "make sampling repeatable", number);
  command.action(async (model: string, flags: CommonFlags & PredictOptions) => {
    if ((flags.prompt === undefined) === (flags.image === undefined)) command.error("error: give --prompt or --image");
    const onText = flags.json ? undefined : (text: string): void => write(plain(text));
    const result = await run(model, { ...flags, ...runOptions(flags), onText });
    if (flags.json) printJson(result);
    else show(result);
  });
}

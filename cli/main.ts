#!/usr/bin/env node
import { SparsecError } from "../runtime/errors.js";

// A reader such as `head` may close the pipe early.
process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  if (error.code !== "EPIPE") throw error;
  process.exit();
});

try {
  // Loading picks the kernels, which can fail for a reason that the user can mend.
  const { main } = await import("./program.js");
  process.exitCode = await main(process.argv.slice(2));
} catch (error) {
  if (!(error instanceof SparsecError)) throw error;
  console.error(`error ${error.code}: ${error.message}${error.hint ? `\n  hint: ${error.hint}` : ""}`);
  process.exitCode = 1;
}

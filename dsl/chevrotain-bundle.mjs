// Chevrotain's entry point loads 700 files, which is a third of a command's start. Its package also has them as one.
// package.json picks this file only where Node can require an ES module.
import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";

const require = createRequire(import.meta.url);
const entry = require.resolve("chevrotain");
const bundle = join(entry, "..", "..", "chevrotain.mjs");

export const { createToken, EmbeddedActionsParser, EOF, isRecognitionException, Lexer, tokenLabel } = require(
  existsSync(bundle) ? bundle : entry,
);

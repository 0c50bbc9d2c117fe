import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { runInNewContext } from "node:vm";
import { beforeAll, expect, test } from "vitest";
import oniguruma from "vscode-oniguruma";
import textmate from "vscode-textmate";
import { tokenize } from "../../dsl/lexer.js";
import { clauseNames, statementNames } from "../../dsl/syntax-tree.js";
import { example } from "../dsl/fixtures.js";
import { root, scratchFolder } from "../support/environment.js";

const home = join(root, "editors", "vscode");
const require = createRequire(join(home, "extension.cjs"));
const manifest = require("./package.json");
const empty = scratchFolder();
let grammar;

beforeAll(async () => {
  await oniguruma.loadWASM(readFileSync(require.resolve("vscode-oniguruma/release/onig.wasm")));
  const [{ scopeName, path }] = manifest.contributes.grammars;
  const registry = new textmate.Registry({
    onigLib: Promise.resolve(oniguruma),
    loadGrammar: async () => require(`./${path}`),
  });
  grammar = await registry.loadGrammar(scopeName);
});

/** The texts that have a scope which starts so. */
function scoped(text, scope) {
  let state = textmate.INITIAL;
  return text.split("\n").flatMap((line) => {
    const { tokens, ruleStack } = grammar.tokenizeLine(line, state);
    state = ruleStack;
    return tokens
      .filter(({ scopes }) => scopes.at(-1).startsWith(scope))
      .map(({ startIndex, endIndex }) => line.slice(startIndex, endIndex));
  });
}

const awkward = `${example}
let base = 'C:\\a#b\\'; calibrate text(
  base, # modules
  column: “x”
)
KEEP a.{0, {1,2}}.*, # more
  # still more

  "*proj{*", keep.b; effort low
modules head{ sparsity 50 % } modules {a,b}
{ prune wanda }`;

test("the grammar finds the keywords, selectors, strings and comments that the lexer does", () => {
  const { tokens, comments } = tokenize(awkward);
  const images = (wanted) =>
    tokens.filter(({ tokenType }) => wanted.includes(tokenType.name.toLowerCase())).map(({ image }) => image);
  expect(scoped(awkward, "keyword.control")).toEqual(images(statementNames));
  expect(scoped(awkward, "entity.name.tag")).toEqual(images(["selector"]));
  expect(scoped(awkward, "string")).toEqual(images(["string", "quotedselector"]));
  expect(scoped(awkward, "comment")).toEqual(comments.map(({ image }) => image));
});

test("it knows every statement and clause, and tells methods, options and numbers", () => {
  expect(scoped(statementNames.join(" x\n"), "keyword.control")).toEqual(statementNames);
  expect(scoped(`modules a { ${clauseNames.join(" x; ")} x }`, "keyword.other")).toEqual(clauseNames);
  const text = "modules a { pattern 2:4; quantize int8; prune lsa(beta: 1e-3) }\nrequire size <= 1.5 GiB";
  expect(scoped(text, "support.function")).toEqual(["int8", "lsa"]);
  expect(scoped(text, "variable.parameter")).toEqual(["beta"]);
  expect(scoped(text, "constant.numeric")).toEqual(["2:4", "1e-3", "1.5 GiB"]);
  expect(scoped('model e"a\\"b" # c', "constant.character.escape")).toEqual(['\\"']);
});

test("the extension starts the workspace's own server, once the workspace is trusted", () => {
  const started = [];
  let grant;
  const workspace = {
    isTrusted: false,
    workspaceFolders: [{ uri: { fsPath: empty } }],
    getConfiguration: () => ({ get: () => root }),
    onDidGrantWorkspaceTrust: (listener) => {
      grant = listener;
    },
  };
  function LanguageClient(_id, _name, server, options) {
    this.start = () => started.push([server, options.documentSelector[0].language]);
  }
  const standIns = { vscode: { workspace }, "vscode-languageclient/node": { LanguageClient } };
  const exports = {};
  runInNewContext(readFileSync(join(home, manifest.main), "utf8"), {
    exports,
    require: (name) => standIns[name] ?? require(name),
  });
  exports.activate({ subscriptions: [] });
  expect(started).toEqual([]);
  grant();
  const args = [join(root, require("../../package.json").bin.sparsec), "lsp"];
  expect(started).toEqual([[{ command: "node", args }, manifest.contributes.languages[0].id]]);
});

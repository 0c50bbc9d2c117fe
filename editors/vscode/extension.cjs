const { workspace } = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");
const { serverCommand } = require("./server-command.cjs");

let client;

function start() {
  const folders = (workspace.workspaceFolders ?? []).map(({ uri }) => uri.fsPath);
  const server = serverCommand(workspace.getConfiguration("sparsec").get("path"), folders);
  const documentSelector = ["file", "untitled"].map((scheme) => ({ scheme, language: "sparse" }));
  client = new LanguageClient("sparsec", "sparsec", server, { documentSelector });
  return client.start();
}

exports.activate = (context) =>
  workspace.isTrusted ? start() : context.subscriptions.push(workspace.onDidGrantWorkspaceTrust(start));

exports.deactivate = () => client?.stop();

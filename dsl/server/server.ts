/** The language server: the protocol's requests, answered from the checker, the formatter and the catalogue. */
import {
  type CodeAction,
  CodeActionKind,
  CompletionItemKind,
  type Connection,
  DiagnosticSeverity,
  DiagnosticTag,
  InsertTextFormat,
  type Diagnostic as ProtocolDiagnostic,
  type Range,
  type TextDocumentPositionParams,
  TextDocumentSyncKind,
  TextDocuments,
} from "vscode-languageserver";
import { TextDocument } from "vscode-languageserver-textdocument";
import type { Catalogue } from "../catalogue.js";
import { formatSpec } from "../format.js";
import type { Diagnostic, Span } from "../spec.js";
import { NOT_DOWNLOADED, OpenSpec } from "./analysis.js";
import { complete, hover, type Question } from "./assist.js";
import type { ModelProvider } from "./models.js";

const DOWNLOAD = "sparsec.downloadModel";

const itemKinds = {
  keyword: CompletionItemKind.Keyword,
  method: CompletionItemKind.Function,
  option: CompletionItemKind.Property,
  choice: CompletionItemKind.EnumMember,
  variable: CompletionItemKind.Variable,
  module: CompletionItemKind.Module,
};

const rangeOf = (document: TextDocument, { start, end }: Span): Range => ({
  start: document.positionAt(start),
  end: document.positionAt(end),
});

function toProtocol(document: TextDocument, { severity, code, message, hint, span }: Diagnostic): ProtocolDiagnostic {
  return {
    source: "sparsec",
    code,
    severity: severity === "error" ? DiagnosticSeverity.Error : DiagnosticSeverity.Warning,
    message: hint ? `${message}\n${hint}` : message,
    range: rangeOf(document, span),
    tags: code === "unused-variable" || code === "overridden-rule" ? [DiagnosticTag.Unnecessary] : undefined,
  };
}

function fixesFor(document: TextDocument, diagnostic: Diagnostic): CodeAction[] {
  const { code, span, replacement } = diagnostic;
  const fix = { kind: CodeActionKind.QuickFix, diagnostics: [toProtocol(document, diagnostic)] };
  if (code === NOT_DOWNLOADED) {
    const title = "Download the model";
    return [{ ...fix, title, command: { title, command: DOWNLOAD, arguments: [document.uri] } }];
  }
  if (replacement === undefined) return [];
  const changes = { [document.uri]: [{ range: rangeOf(document, span), newText: replacement }] };
  return [{ ...fix, title: `Change to ${replacement}`, isPreferred: true, edit: { changes } }];
}

export function serve(connection: Connection, catalogue: Catalogue, provider: ModelProvider): void {
  const documents = new TextDocuments(TextDocument);
  const specs = new Map<string, OpenSpec>();
  let snippets = false;

  function open(document: TextDocument): OpenSpec {
    const { uri } = document;
    const spec = new OpenSpec(uri, {
      catalogue,
      provider,
      log: (error) => connection.console.error(String(error)),
      publish(found) {
        const diagnostics = found.map((diagnostic) => toProtocol(document, diagnostic));
        connection.sendDiagnostics({ uri, version: document.version, diagnostics });
      },
    });
    specs.set(uri, spec);
    return spec;
  }

  function ask<Answer>(
    { textDocument: { uri }, position }: TextDocumentPositionParams,
    answer: (question: Question, document: TextDocument) => Answer,
  ): Answer | undefined {
    const document = documents.get(uri);
    const modules = specs.get(uri)?.modules;
    return (
      document &&
      answer({ text: document.getText(), offset: document.offsetAt(position), catalogue, modules }, document)
    );
  }

  connection.onInitialize(({ capabilities }) => {
    snippets = capabilities.textDocument?.completion?.completionItem?.snippetSupport ?? false;
    return {
      serverInfo: { name: "sparsec" },
      capabilities: {
        textDocumentSync: { openClose: true, change: TextDocumentSyncKind.Incremental, save: true },
        completionProvider: { triggerCharacters: [".", "("] },
        hoverProvider: true,
        codeActionProvider: { codeActionKinds: [CodeActionKind.QuickFix] },
        executeCommandProvider: { commands: [DOWNLOAD] },
        documentFormattingProvider: true,
      },
    };
  });

  documents.onDidChangeContent(({ document }) => {
    const known = specs.get(document.uri);
    const spec = known ?? open(document);
    spec.edit(document.getText());
    if (!known) spec.refresh();
  });
  documents.onDidSave(({ document }) => void specs.get(document.uri)?.refresh());
  documents.onDidClose(({ document: { uri } }) => {
    specs.get(uri)?.close();
    specs.delete(uri);
    connection.sendDiagnostics({ uri, diagnostics: [] });
  });

  connection.onCompletion((request) =>
    ask(request, (question, document) => {
      const found = complete(question);
      if (found === undefined) return undefined;
      const range = rangeOf(document, found.span);
      const items = found.candidates.map(({ kind, label, text = label, snippet, detail, documentation }, index) => ({
        label,
        detail,
        kind: itemKinds[kind],
        sortText: String(index).padStart(6, "0"),
        documentation: documentation && { kind: "markdown" as const, value: documentation },
        insertTextFormat: snippets && snippet ? InsertTextFormat.Snippet : InsertTextFormat.PlainText,
        textEdit: { range, newText: (snippets && snippet) || text },
      }));
      return { isIncomplete: found.waiting, items };
    }),
  );

  connection.onHover((request) =>
    ask(request, (question, document) => {
      const found = hover(question);
      return (
        found && {
          range: rangeOf(document, found.span),
          contents: { kind: "markdown" as const, value: found.markdown },
        }
      );
    }),
  );

  connection.onCodeAction(({ textDocument: { uri }, range }) => {
    const document = documents.get(uri);
    if (document === undefined) return [];
    const [start, end] = [document.offsetAt(range.start), document.offsetAt(range.end)];
    const touched = specs.get(uri)?.diagnostics.filter(({ span }) => span.start <= end && start <= span.end);
    return touched?.flatMap((diagnostic) => fixesFor(document, diagnostic));
  });

  connection.onExecuteCommand(async ({ command, arguments: [uri] = [] }) => {
    if (command !== DOWNLOAD) return;
    const progress = await connection.window.createWorkDoneProgress();
    progress.begin("Downloading the model");
    await specs.get(uri)?.refresh({ download: true });
    progress.done();
  });

  connection.onDocumentFormatting(({ textDocument: { uri } }) => {
    const document = documents.get(uri);
    if (document === undefined) return [];
    const written = document.getText();
    const { text } = formatSpec(written);
    return text === written ? [] : [{ range: rangeOf(document, { start: 0, end: written.length }), newText: text }];
  });

  connection.onShutdown(() => {
    for (const spec of specs.values()) spec.close();
  });
  documents.listen(connection);
  connection.listen();
}

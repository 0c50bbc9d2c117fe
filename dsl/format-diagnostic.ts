import picocolors from "picocolors";
import stringWidth from "string-width";
import type { Diagnostic, Source } from "./spec.js";

/** How much of a long line is shown on each side of the fault's start. */
const context = 100;

/** Line and column, both from 1. The column counts characters, as editors do. */
export function locate(source: Source, offset: number): { line: number; column: number } {
  const lines = source.text.slice(0, offset).split(/\r\n?|\n/);
  return { line: lines.length, column: [...lines[lines.length - 1].replace(/^\uFEFF/, "")].length + 1 };
}

/** Spells out whatever could move the cursor, recolour the terminal or reorder the text. */
export function printable(text: string): string {
  return text
    .replaceAll("\t", "    ")
    .replaceAll("\uFEFF", "")
    .replace(/[\p{Cc}\p{Cs}\p{Bidi_Control}\u2028\u2029]/gu, (control) => `\\u{${control.charCodeAt(0).toString(16)}}`);
}

export function formatDiagnostic(source: Source, diagnostic: Diagnostic, { color = false } = {}): string {
  const colors = picocolors.createColors(color);
  const { severity, code, message, span, hint } = diagnostic;
  const paint = severity === "error" ? colors.red : colors.yellow;
  const { line, column } = locate(source, span.start);
  const place = `${printable(source.file)}:${line}:${column}`;
  const lines = [`${colors.bold(place)}: ${paint(`${severity} ${code}`)}: ${printable(message)}`];

  const before =
    source.text
      .slice(0, span.start)
      .split(/[\r\n]/)
      .pop() ?? "";
  const after = source.text.slice(span.start).split(/[\r\n]/, 1)[0];
  // An empty span at the very start stands for the spec as a whole.
  if (span.end > 0) {
    const lead = printable(before.length > context ? `…${before.slice(-context)}` : before);
    const rest = printable(after.length > context ? `${after.slice(0, context)}…` : after);
    const marked = printable(after.slice(0, Math.min(context, span.end - span.start)));
    const gutter = ` ${line} | `;
    const underline = " ".repeat(stringWidth(lead)) + paint("^".repeat(Math.max(1, stringWidth(marked))));
    lines.push(colors.dim(gutter) + lead + rest, colors.dim("| ".padStart(gutter.length)) + underline);
  }
  if (hint !== undefined) lines.push(`  ${colors.cyan("hint")}: ${printable(hint)}`);
  return lines.join("\n");
}

/** A byte-level BPE vocabulary in GPT-2's files, merged until every word of some text is one token. */
import { END } from "./stories.js";

/** GPT-2's printable stand-in for each byte. */
function byteSymbols(): string[] {
  let spare = 256;
  const isPrintable = (byte: number): boolean => (byte > 32 && byte < 127) || (byte > 160 && byte !== 173);
  return Array.from({ length: 256 }, (_, byte) => String.fromCharCode(isPrintable(byte) ? byte : spare++));
}

/** `text` is ASCII. */
export function vocabularyOf(text: string): { tokens: string[]; merges: string[] } {
  const symbols = byteSymbols();
  const distinct = [...new Set(text.replaceAll(END, "\n").match(/ ?[A-Za-z]+/g))].sort();
  // Each word is its tokens with spaces between and around them.
  let words = distinct.map((word) => ` ${[...word].map((letter) => symbols[letter.charCodeAt(0)]).join(" ")} `);
  const merges: string[] = [];
  for (;;) {
    const counts = new Map<string, number>();
    for (const parts of words.map((word) => word.trim().split(" "))) {
      for (const pair of parts.slice(1).map((part, at) => `${parts[at]} ${part}`))
        counts.set(pair, (counts.get(pair) ?? 0) + 1);
    }
    if (counts.size === 0) break;
    const [best] = [...counts].reduce((leader, entry) => (entry[1] > leader[1] ? entry : leader));
    merges.push(best);
    words = words.map((word) => word.replace(new RegExp(` ${best}(?= )`, "g"), ` ${best.replace(" ", "")}`));
  }
  return { tokens: [...new Set([...symbols, ...merges.map((merge) => merge.replace(" ", "")), END])], merges };
}

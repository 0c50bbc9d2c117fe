import { distance } from "fastest-levenshtein";
import type { Fix } from "./reporter.js";

const longestCompared = 128;
const fold = (word: string): string => word.slice(0, longestCompared).toLowerCase();
const letters = (word: string): string => [...word].sort().join("");

/** Edit distance, except that the right letters in the wrong order count as one slip. */
function difference(word: string, candidate: string): number {
  const edits = distance(word, candidate);
  return edits === 2 && letters(word) === letters(candidate) ? 1 : edits;
}

/** All candidates, closest first; ties keep their order. */
export function byCloseness(word: string, candidates: Iterable<string>): string[] {
  return [...new Set(candidates)]
    .map((candidate) => ({ candidate, edits: difference(fold(word), fold(candidate)) }))
    .sort((a, b) => a.edits - b.edits)
    .map(({ candidate }) => candidate);
}

/** The candidate that `word` is most likely a slip for, if any is close. */
export function nearest(word: string, candidates: Iterable<string>): string | undefined {
  const ranked = byCloseness(word, candidates);
  const typed = fold(word);
  if (ranked.length > 0 && difference(typed, fold(ranked[0])) <= Math.ceil(typed.length / 3)) return ranked[0];
  return typed.length < 3 ? undefined : ranked.find((candidate) => fold(candidate).startsWith(typed));
}

/** Names in backticks, joined by commas and cut short when there are many. */
export function listOf(names: readonly string[], most = 16): string {
  const shown = names.slice(0, most).map((name) => `\`${name}\``);
  return shown.join(", ") + (names.length > most ? ` and ${names.length - most} more` : "");
}

/** The nearest candidate as a fix, or else the whole choice. */
export function suggest(word: string, candidates: readonly string[]): Fix {
  const replacement = nearest(word, candidates);
  if (replacement !== undefined) return { hint: `Did you mean \`${replacement}\`?`, replacement };
  return candidates.length > 0 ? { hint: `Choose from ${listOf(candidates)}.` } : {};
}

/** A spec with the planner's choices in place of its target. It compiles to the same bytes without measuring. */

import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { findEntry } from "../../dsl/calls.js";
import { type Call, type Catalogue, type Span, type Spec, type Stage, writeString } from "../../dsl/index.js";
import { parse } from "../../dsl/parser.js";
import { Reporter } from "../../dsl/reporter.js";
import { atRevision } from "../import/hub/reference.js";
import { resolvePath } from "../system.js";

export const PINNED_FILE: string = "pinned.sparse";

const HEADER = "# The next compile to a target replaces this file, so copy it before you edit it.\n";

export interface Origin {
  readonly spec: Spec;
  readonly catalogue: Catalogue;
  /** The folder that the spec's paths start from. */
  readonly directory: string;
  readonly set: Readonly<Record<string, string>>;
  /** The hub commit that was read. */
  readonly revision?: string;
}

type Edit = readonly [Span, string];

function pathEdits({ spec, catalogue, directory, revision }: Origin): Edit[] {
  // Whole paths work wherever the file is copied to.
  const moved = (path: string): string => {
    const whole = resolvePath(directory, path);
    return existsSync(whole) ? whole : path;
  };
  const inCall = (stage: Stage, { name, options, given }: Call): Edit[] =>
    Object.entries(given).flatMap(([option, span]): Edit[] => {
      const isPath = findEntry(catalogue, stage, name)?.options[option]?.type === "path";
      return isPath ? [[span, writeString(moved(String(options[option])))]] : [];
    });
  const { model, calibrate, evaluate, train, recover } = spec;
  const sources = [calibrate ?? [], ...[train ?? [], recover].flat().map(({ value }) => value.data)].flat();
  return [
    [model.span, writeString(revision ? atRevision(model.value, revision) : moved(model.value))],
    ...sources.flatMap(({ value }) => inCall("calibrate", value)),
    ...evaluate.flatMap(({ value }) => inCall("evaluate", value)),
  ];
}

function pinnedSpec(origin: Origin, rules: string): string {
  const { spec, set } = origin;
  const { text } = spec.source;
  const statementEdits = parse(text, new Reporter()).statements.flatMap((statement): Edit[] => {
    if (statement.kind === "effort") return [[statement.span, ""]];
    if (statement.kind !== "let" || !Object.hasOwn(set, statement.name.value)) return [];
    const value = set[statement.name.value];
    const bare = statement.value.kind === "string" && !/^(["']).*\1$/.test(value);
    return [[statement.value.span, bare ? writeString(value) : value]];
  });
  const edits = [...pathEdits(origin), ...statementEdits];
  if (spec.target) edits.push([spec.target.span, `require ${spec.target.text}`]);

  let [written, done] = ["", 0];
  // A path that a variable holds is one place with two edits, and the first wins.
  for (const [{ start, end }, replacement] of edits.sort(([a], [b]) => a.start - b.start)) {
    if (start < done) continue;
    written += text.slice(done, start) + replacement;
    done = end;
  }
  return `${HEADER}${(written + text.slice(done)).trim()}\n\n# Chosen to fit the size above.\n${rules}`;
}

/** The pinned spec of an output folder. One that is being compiled into its own folder stays as it is. */
export function pinnedFiles(origin: Origin, rules: string | undefined, output: string): Record<string, string> {
  const { file, text } = origin.spec.source;
  if (resolve(file) === resolve(output, PINNED_FILE)) return { [PINNED_FILE]: text };
  return rules === undefined ? {} : { [PINNED_FILE]: pinnedSpec(origin, rules) };
}

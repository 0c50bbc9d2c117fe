/** Finds the modules that a selector names, and explains a selector that finds none. */
import { limits } from "./limits.js";
import { type Fix, Reporter, writeInstead } from "./reporter.js";
import { Matcher, parseSelector } from "./selector.js";
import type { ModuleName, Selector } from "./spec.js";
import { byCloseness, listOf, nearest } from "./suggest.js";

export class ModuleIndex {
  readonly #matcher = new Matcher();

  constructor(private readonly modules: readonly ModuleName[]) {}

  /** Matching has used up its limit, and finds nothing from here on. */
  get exhausted(): boolean {
    return this.#matcher.steps > limits.matchingSteps;
  }

  select(selector: Selector, reporter: Reporter): string[] {
    const { names, unused } = this.#find(selector, reporter);
    if (this.exhausted) {
      const hint = "Use fewer selectors, or fewer wildcards in them.";
      reporter.report("limit-exceeded", selector.span, "The selectors up to here take too long to match.", { hint });
    } else if (names.length === 0) {
      const fix = reporter.full ? {} : this.#explain(selector);
      reporter.report("no-match", selector.span, `\`${selector.text}\` matches no module.`, fix);
    } else if (unused.length > 0) {
      const hint = "Check the spelling; `sparsec inspect` lists the modules.";
      reporter.report("unused-alternative", selector.span, `No module matches the part ${listOf(unused)}.`, { hint });
    }
    return names;
  }

  /** The same names, with nothing reported. */
  matching(selector: Selector): string[] {
    return this.#find(selector).names;
  }

  #find(selector: Selector, reporter = new Reporter()): { names: string[]; unused: string[] } {
    const glob = parseSelector(selector, reporter);
    if (glob === undefined) return { names: [], unused: [] };
    const names: string[] = [];
    let used = 0n;
    for (const { name, aliases } of this.modules) {
      if (this.exhausted) break;
      let bits = 0n;
      for (const candidate of selector.quoted && !selector.exact ? [name, ...aliases] : [name])
        bits |= candidate === selector.text ? -1n : this.#matcher.match(glob, candidate);
      if (bits !== 0n) names.push(name);
      used |= bits;
    }
    return { names, unused: glob.alternatives.filter(({ bit }) => (used & bit) === 0n).map(({ text }) => text) };
  }

  #explain(selector: Selector): Fix {
    if (this.modules.length === 0) return { hint: "The model has no constant weights to select." };
    const { text, exact } = selector;
    const quoted = selector.quoted && !exact;
    const names = this.modules.flatMap(({ name, aliases }) => (quoted ? aliases : [name]));
    const word = /\p{L}[\p{L}\d_]*/gu;
    const known = new Set(names.flatMap((name) => name.match(word) ?? []));
    const respelt = text.replace(word, (typed) => (known.has(typed) ? typed : (nearest(typed, known) ?? typed)));
    const repairs = quoted
      ? [respelt, `*${text}*`].map((text) => ({ text, quoted }))
      : [
          ...[respelt, `${respelt}.**`, respelt.replace(/\*$/, "**"), `**.${respelt}`].map((text) => ({
            text,
            quoted,
          })),
          { text: text.replace(/(\d)[-:](\d)/g, "$1..$2"), quoted },
          ...[text, `*${text}*`].map((text) => ({ text, quoted: true })),
        ];
    const closest = `The nearest names are ${listOf(byCloseness(respelt, names).slice(0, 3))}.`;
    const repair = exact
      ? undefined
      : repairs.find((repair) => this.#find({ ...selector, ...repair }).names.length > 0);
    if (repair === undefined) return { hint: closest };
    const { hint, replacement } = writeInstead(repair.quoted ? `"${repair.text}"` : repair.text);
    return { hint: `${hint} ${closest}`, replacement };
  }
}

import type { OptionSpec, OptionValue } from "./catalogue.js";
import { asPercent } from "./values.js";

/** What an option takes and its default, as they are written in a spec. */
export function describeOption(option: OptionSpec): [takes: string, fallback: string] {
  const show = (value: OptionValue): string => (option.type === "fraction" ? asPercent(Number(value)) : String(value));
  const fallback = option.required ? "required" : option.default === undefined ? "" : show(option.default);
  if (option.type === "choice") return [option.choices.join(", "), fallback];
  const { min, max } = option as { min?: number; max?: number };
  const bounds = `${min === undefined ? "" : ` from ${show(min)}`}${max === undefined ? "" : ` up to ${show(max)}`}`;
  return [`${option.type}${bounds}`, fallback];
}

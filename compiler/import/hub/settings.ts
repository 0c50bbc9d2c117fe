import { existsSync, readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { SparsecError } from "../../../runtime/errors.js";
import { expandHome } from "../../system.js";

export interface HubSettings {
  /** Without a trailing slash. */
  readonly endpoint: string;
  readonly cache: string;
  readonly token?: string;
  readonly offline: boolean;
}

const absolute = (path: string): string => resolve(expandHome(path));
const isOn = (value = ""): boolean => /^(1|on|yes|true)$/i.test(value.trim());

/** Reads the variables that Python's `huggingface_hub` reads, so that both share a cache and a login. */
export function hubSettings(environment: NodeJS.ProcessEnv = process.env): HubSettings {
  const home = absolute(environment.HF_HOME || join(environment.XDG_CACHE_HOME || "~/.cache", "huggingface"));
  const endpoint = (environment.HF_ENDPOINT || "https://huggingface.co").trim().replace(/\/+$/, "");
  if (!/^https?:\/\/[^@]+$/i.test(endpoint) || !URL.canParse(endpoint)) {
    throw new SparsecError(
      "hub-settings",
      "HF_ENDPOINT is not a plain http or https address.",
      "Set it as in https://huggingface.co, with any token in HF_TOKEN.",
    );
  }
  const tokenFile = absolute(environment.HF_TOKEN_PATH || join(home, "token"));
  const token = (environment.HF_TOKEN || (existsSync(tokenFile) ? readFileSync(tokenFile, "utf8") : "")).trim();
  // fetch would quote a malformed header in its error.
  if (/[^!-~]/.test(token)) {
    throw new SparsecError(
      "hub-settings",
      "The hub token holds a space or another character that no token has.",
      "Copy it into HF_TOKEN again.",
    );
  }
  return {
    endpoint,
    cache: absolute(environment.HF_HUB_CACHE || environment.HUGGINGFACE_HUB_CACHE || join(home, "hub")),
    token: token || undefined,
    offline: isOn(environment.HF_HUB_OFFLINE),
  };
}

import { SparsecError } from "../../../runtime/errors.js";
import { staysInside } from "../repository.js";

export interface HubReference {
  /** `owner/name`. */
  readonly repository: string;
  readonly revision: string;
  /** A file or a subfolder. */
  readonly path?: string;
}

const REFERENCE = /^hf:(?:\/\/)?(\w[\w.-]*\/\w[\w.-]*)(?:@(refs\/(?:pr|convert)\/[\w.-]+|[\w.+-]+))?(?:\/(.+?))?\/?$/;

export function parseHubReference(reference: string): HubReference {
  const [, repository, revision = "main", path] = REFERENCE.exec(reference) ?? [];
  if (!repository || !staysInside(revision) || (path !== undefined && !staysInside(path))) {
    throw new SparsecError(
      "hub-reference",
      `"${reference}" is not a hub reference.`,
      "Write hf:owner/name[@revision][/path], as in hf:openai-community/gpt2.",
    );
  }
  return { repository, revision, path };
}

export function atRevision(reference: string, revision: string): string {
  const { repository, path } = parseHubReference(reference);
  return `hf:${repository}@${revision}${path ? `/${path}` : ""}`;
}

import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";

/** The files of a model, in a folder or on the hub. Names are relative and use forward slashes. */
export interface Repository {
  /** How messages name it. */
  readonly label: string;
  readonly files: ReadonlySet<string>;
  /** The hub commit. */
  readonly revision?: string;
  readonly warnings: readonly string[];
  /** The file's path on disk, downloading it if need be. */
  fetch(name: string): Promise<string>;
  /** Makes this commit the one that offline runs use. Called once all that a model needs has been fetched. */
  keep?(): void;
}

/** The files in `folder` and in the subfolders that `enter` accepts. Broken links are left out. */
export function listFiles(folder: string, enter: (name: string) => boolean, prefix = ""): string[] {
  return readdirSync(join(folder, prefix), { withFileTypes: true }).flatMap((entry) => {
    const name = prefix + entry.name;
    if (entry.isDirectory()) return enter(name) ? listFiles(folder, enter, `${name}/`) : [];
    return entry.isSymbolicLink() && !existsSync(join(folder, name)) ? [] : [name];
  });
}

/** `onnx/`, and the numbered folders of a sentence-transformers pipeline. */
const MODEL_SUBFOLDER = /^(onnx|\d+_\w+)$/;

export function folderRepository(folder: string): Repository {
  return {
    label: folder,
    files: new Set(listFiles(folder, (name) => MODEL_SUBFOLDER.test(name)).sort()),
    warnings: [],
    fetch: async (name) => join(folder, name),
  };
}

/** Whether a name that someone else chose stays inside the folder it is joined to, on every platform. */
export function staysInside(name: string): boolean {
  return !/[\\:\0]/.test(name) && name.split("/").every((segment) => !/^[. ]*$/.test(segment));
}

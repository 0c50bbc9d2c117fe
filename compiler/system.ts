/** What Node does not say of the machine in one call. */
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { resolve } from "node:path";

/** A shell would do this, but specs, quoted arguments and environment variables do not pass through one. */
export const expandHome = (path: string): string => path.replace(/^~(?=$|[\\/])/, homedir);

/** A path as typed, or failing that as another system would spell it: with backslashes, or other forms of accents. */
export function resolvePath(directory: string, written: string): string {
  const slashed = expandHome(written.replaceAll("\\", "/"));
  const spellings = [written, slashed, slashed.normalize("NFC"), slashed.normalize("NFD")];
  const paths = spellings.map((spelling) => resolve(directory, spelling));
  return paths.find((path) => existsSync(path)) ?? paths[1];
}

export function isRunning(processId: number): boolean {
  try {
    return process.kill(processId, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "EPERM";
  }
}

/** What Node does not say of the machine in one call. */
import { homedir } from "node:os";

/** A shell would do this, but specs, quoted arguments and environment variables do not pass through one. */
export const expandHome = (path: string): string => path.replace(/^~(?=$|[\\/])/, homedir);

export function isRunning(processId: number): boolean {
  try {
    return process.kill(processId, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "EPERM";
  }
}

import { createHash, randomUUID } from "node:crypto";
import { createReadStream, existsSync } from "node:fs";
import { mkdir, open, readdir, rename, rm, stat } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { SparsecError } from "../../../runtime/errors.js";
import { isRunning } from "../../system.js";
import type { ImportOptions } from "../imported.js";
import { placeOnce, sizeOnDisk } from "./cache.js";
import type { HubClient, RemoteFile } from "./client.js";

/** Longer than any stall or retry of a live download. */
const ABANDONED_MILLISECONDS = 10 * 60_000;

/**
 * Each download writes to a file of its own, `HASH.PROCESS.ID.incomplete`, so that two at once need no lock.
 * It starts by taking over, with an atomic rename, a file whose writer is gone. Process 0 marks one that gave up.
 */
async function claimPartial(blob: string): Promise<string> {
  const folder = dirname(blob);
  const partial = `${blob}.${process.pid}.${randomUUID()}.incomplete`;
  await mkdir(folder, { recursive: true });
  for (const name of await readdir(folder)) {
    const [hash, owner, , ending] = name.split(".");
    if (hash !== basename(blob) || ending !== "incomplete") continue;
    try {
      const idle = Date.now() - (await stat(join(folder, name))).mtimeMs;
      if (owner !== "0" && isRunning(Number(owner)) && idle < ABANDONED_MILLISECONDS) continue;
      await rename(join(folder, name), partial);
      break;
    } catch {
      // Another download took it first.
    }
  }
  return partial;
}

async function isIntact(path: string, file: RemoteFile): Promise<boolean> {
  const hash = file.hash.length === 64 ? createHash("sha256") : createHash("sha1").update(`blob ${file.size}\0`);
  for await (const chunk of createReadStream(path, { highWaterMark: 1 << 20 })) hash.update(chunk);
  return hash.digest("hex") === file.hash;
}

/** Downloads a file to `blob`, resuming an earlier attempt. The blob appears only once its hash is right. */
export async function download(
  client: HubClient,
  commit: string,
  file: RemoteFile,
  blob: string,
  onDownload: ImportOptions["onDownload"],
): Promise<void> {
  const partial = await claimPartial(blob);

  async function fetchRest(): Promise<void> {
    const handle = await open(partial, "a");
    try {
      let received = sizeOnDisk(partial) ?? 0;
      if (received >= file.size) return;
      onDownload?.({ file: file.name, received, total: file.size });
      for await (const chunk of client.read(commit, file.name, received)) {
        await handle.appendFile(chunk);
        received += chunk.length;
        if (received > file.size) return;
        onDownload?.({ file: file.name, received, total: file.size });
      }
      if (received < file.size) throw client.unreachable(`${file.name} ended after ${received} of ${file.size} bytes`);
    } finally {
      await handle.close();
    }
  }

  try {
    // The second round starts from nothing, in case the resumed part was at fault.
    for (let round = 0; round < 2; round++) {
      await client.retry(fetchRest);
      if (await isIntact(partial, file)) return placeOnce(partial, blob);
      await rm(partial);
    }
  } finally {
    if (existsSync(partial)) await rename(partial, `${blob}.0.${randomUUID()}.incomplete`);
  }
  throw new SparsecError(
    "hub-corrupt",
    `${file.name} was downloaded twice, and neither copy has the hash that the hub lists.`,
    "A proxy or mirror may be changing it. Check HF_ENDPOINT, or try another network.",
  );
}

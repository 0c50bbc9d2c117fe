import { SparsecError } from "../../../runtime/errors.js";
import type { ImportOptions } from "../imported.js";
import type { Repository } from "../repository.js";
import { HubCache, sizeOnDisk } from "./cache.js";
import { COMMIT, HubClient, HubUnreachable, type RemoteFile } from "./client.js";
import { download } from "./download.js";
import type { HubReference } from "./reference.js";
import { hubSettings } from "./settings.js";

/** How long to wait for news of a model that is already cached. */
const FRESHNESS_SECONDS = 3;

/** A hub repository at one commit. Files are downloaded when they are first asked for. */
export async function hubRepository(reference: HubReference, options: ImportOptions): Promise<Repository> {
  const { repository, revision } = reference;
  const label = `hf:${repository}`;
  const settings = hubSettings();
  const cache = new HubCache(settings.cache, repository);
  const client = new HubClient(settings, repository, options.signal);
  const cached = cache.commit(revision);
  const warnings: string[] = [];

  const notCached = (what: string) =>
    new SparsecError(
      "hub-offline",
      `${what} is not in the cache at ${settings.cache}, and HF_HUB_OFFLINE is set.`,
      "Unset HF_HUB_OFFLINE to download it.",
    );

  async function ask(patient: boolean): Promise<{ commit: string; listing?: RemoteFile[] }> {
    const attempt = <Result>(action: () => Promise<Result>) => (patient ? client.retry(action) : action());
    const seconds = patient ? undefined : FRESHNESS_SECONDS;
    const commit = COMMIT.test(revision) ? revision : await attempt(() => client.commit(revision, seconds));
    const known = cache.listing(commit);
    const listing = known ?? (await attempt(() => client.list(commit)));
    if (!known) cache.setListing(commit, listing);
    return { commit, listing };
  }

  async function locate(): ReturnType<typeof ask> {
    // A snapshot without weights, as loading only a tokenizer leaves, is nothing to fall back on.
    if (!cached || !cache.names(cached).some((name) => /\.(onnx|safetensors)$/.test(name))) {
      if (settings.offline) throw notCached(label);
      return ask(true);
    }
    try {
      if (!settings.offline) return await ask(false);
    } catch (error) {
      if (!(error instanceof HubUnreachable)) throw error;
      warnings.push(`${error.message} Using the cached copy of ${label}.`);
    }
    return { commit: cached, listing: cache.listing(cached) };
  }

  const { commit, listing } = await locate();
  const remote = new Map(listing?.map((file) => [file.name, file]));

  async function fetch(name: string): Promise<string> {
    const path = cache.snapshot(commit, name);
    const file = remote.get(name);
    if (file && sizeOnDisk(path) !== file.size) {
      if (sizeOnDisk(cache.blob(file)) !== file.size) {
        if (settings.offline) throw notCached(`${name} of ${label}`);
        await download(client, commit, file, cache.blob(file), options.onDownload);
      }
      cache.link(commit, file);
    }
    return path;
  }

  const keep = () => cache.setCommit(revision, commit);
  const names = listing ? [...remote.keys()] : cache.names(commit);
  return { label, revision: commit, files: new Set(names.sort()), warnings, fetch, keep };
}

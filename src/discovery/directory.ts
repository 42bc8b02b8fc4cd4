import type { Files } from "../base/adapter.ts";
import { isAddress, MAX_ADDRESS_LENGTH } from "../base/address.ts";
import { MusterError, reasonOf } from "../base/errors.ts";
import { clusterTagOf } from "../wire/frame.ts";
import { type Discovery, type DiscoveryContext, MAX_FOUND, type Search } from "./discovery.ts";
import { checkDuration, checkKeys } from "./settings.ts";

/** How {@link directory} treats old entries. */
export interface DirectoryOptions {
  /** The age at which an entry is removed. A member renews its own four times as often. Default 60,000. */
  readonly staleAfter?: number;
}

/**
 * Finds members through a folder that they share, in which each keeps one small file with its address. Several clusters
 * can use one folder, and other files in it are left alone. Deno needs `--allow-read` and `--allow-write` for it.
 *
 * ```ts
 * import { Channel, directory } from "@muster/cluster";
 *
 * const channel = new Channel({ bind: "127.0.0.1:0", discovery: directory("/var/run/chat") });
 * ```
 */
export function directory(path: string, options: DirectoryOptions = {}): Discovery {
  if (typeof path !== "string" || path === "") throw new TypeError("directory() takes the path of a shared folder");
  checkKeys("directory", options, ["staleAfter"]);
  const { staleAfter = 60_000 } = options;
  checkDuration("directory", "staleAfter", staleAfter);
  return {
    describe: () => ({ name: "directory", path, staleAfter }),
    start(context) {
      const { files, name } = context.adapter;
      if (!files) {
        throw new MusterError("unsupported", `The ${name} adapter has no files, so it cannot use directory()`);
      }
      return search(context, files, path, staleAfter);
    },
  };
}

async function search(context: DiscoveryContext, files: Files, folder: string, staleMs: number): Promise<Search> {
  const { clock } = context.adapter;
  const tag = clusterTagOf(context.cluster);
  const ownName = `${tag}-${context.id}.member`;
  /** A member that dies while it writes leaves a draft behind. */
  const entryOrDraft = new RegExp(`^${tag}-[0-9a-f]+\\.member(\\..*\\.tmp)?$`);
  let renewedAtMs = -Infinity;
  let renewal = Promise.resolve();
  let stopped = false;

  async function renew(): Promise<void> {
    try {
      await files.makeDirectory(folder);
      await files.write(`${folder}/${ownName}`, `${context.address}\n`);
      renewedAtMs = clock.now();
    } catch (cause) {
      const remedy = "Give every member a folder that it may read and write";
      throw new MusterError("discovery-failed", `Cannot write to ${folder}: ${reasonOf(cause)}. ${remedy}`, { cause });
    }
  }

  async function readEntry(name: string): Promise<string | undefined> {
    const path = `${folder}/${name}`;
    if ((await files.ageMs(path) ?? 0) > staleMs) return void await files.remove(path);
    const address = name.endsWith(".member") ? (await files.read(path, MAX_ADDRESS_LENGTH + 2))?.trim() : undefined;
    return isAddress(address) ? address : undefined;
  }

  await renew();
  return {
    async find() {
      const names = (await files.list(folder)).filter((name) => entryOrDraft.test(name));
      // A peer whose wall clock has jumped removes live entries too.
      if (!stopped && (!names.includes(ownName) || clock.now() - renewedAtMs > staleMs / 4)) await (renewal = renew());
      const found = new Set<string>();
      for (const name of names.slice(0, MAX_FOUND)) {
        if (stopped) break;
        // One entry that belongs to another user must not hide the rest.
        const address = name === ownName ? undefined : await readEntry(name).catch(() => undefined);
        if (address) found.add(address);
      }
      return [...found];
    },
    async stop() {
      stopped = true;
      await renewal.catch(() => {});
      await files.remove(`${folder}/${ownName}`);
    },
  };
}

import { mkdir, open, readdir, readFile, rename, rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import { concatBytes } from "../../src/base/bytes.ts";
import { MusterError } from "../../src/base/errors.ts";
import { Semaphore } from "../../src/base/semaphore.ts";
import { KeyDirectory, newRevision, valueName } from "./entry.ts";
import { isShortened, keyAt, type KeyPlace, mayStartWith, placeOf } from "./names.ts";
import { allEnded, found, Syncer, unless } from "./syncing.ts";

/** Where new keys are filled before they are moved into place. */
const STAGING = "staging";
/** What is staged for longer is taken for a dead process's. If that only stalled, its write fails. */
const STAGED_FOR_MS = 10 * 60_000;
/** Bounds the open files. */
const CALLS_AT_ONCE = 32;
const LISTED_AT_ONCE = 8;
const MOST_KNOWN_GROUPS = 10_000;
const KEY_LINE_BYTES = 2001;

declare const Deno: { permissions: { querySync(permission: object): { state: string } } } | undefined;

type Call = { readonly signal?: AbortSignal } | undefined;
type Listed = { key: string; revision: string };

/** Keys and bytes in a folder that several processes share. `fileStorage` checks its arguments and names its errors. */
export class StorageFolder {
  readonly #root: string;
  readonly #syncer = new Syncer();
  readonly #calls = new Semaphore(CALLS_AT_ONCE);
  /** The groups that are known to be on the disk. None is ever removed. */
  readonly #groups = new Set<string>();
  #sweptAtMs = -Infinity;

  constructor(root: string) {
    this.#root = root;
  }

  read(key: string, call?: Call): Promise<{ value: Uint8Array; revision: string } | undefined> {
    const place = placeOf(key);
    return this.#run(call, () =>
      this.#directory(place).visit(async (revision, path) => {
        const file = await readFile(path);
        const start = isShortened(place) ? file.indexOf(0) + 1 : 0;
        const value = new Uint8Array(file.buffer, file.byteOffset + start, file.length - start);
        // A small file may come in a buffer that others share.
        return { value: file.length === file.buffer.byteLength ? value : value.slice(), revision };
      }));
  }

  write(key: string, value: Uint8Array, revision: string | undefined, call?: Call): Promise<string | undefined> {
    const place = placeOf(key);
    const bytes = isShortened(place) ? concatBytes([new TextEncoder().encode(`${key}\0`), value]) : value;
    return this.#run(call, () => {
      if (revision === undefined) return this.#create(place, bytes, call?.signal);
      return this.#directory(place).replace(revision, bytes, call?.signal);
    });
  }

  delete(key: string, revision: string, call?: Call): Promise<boolean> {
    return this.#run(call, () => this.#directory(placeOf(key)).delete(revision));
  }

  list(prefix: string, call?: Call): Promise<Listed[]> {
    return this.#run(call, async () => {
      const ownGroup = placeOf(prefix).group;
      const [groupMatches, entryMatches] = [prefix, prefix.slice(prefix.lastIndexOf("/") + 1)].map(mayStartWith);
      const places: KeyPlace[] = [];
      for (const group of await unless(["ENOENT"], readdir(this.#root)) ?? []) {
        if (group !== ownGroup && !groupMatches(group)) continue;
        for (const entry of await unless(["ENOENT"], readdir(join(this.#root, group))) ?? []) {
          if (group === ownGroup ? entryMatches(entry) : entry.startsWith("_")) places.push({ group, entry });
        }
      }
      const listed: Listed[] = [];
      await allEnded(Array.from({ length: LISTED_AT_ONCE }, async () => {
        for (let place; (place = places.pop());) {
          call?.signal?.throwIfAborted();
          const item = await this.#identify(place);
          if (item?.key.startsWith(prefix)) listed.push(item);
        }
      }));
      return listed;
    });
  }

  #run<T>(call: Call, work: () => Promise<T>): Promise<T> {
    return this.#calls.run(() => {
      call?.signal?.throwIfAborted();
      return work();
    });
  }

  #directory({ group, entry }: KeyPlace): KeyDirectory {
    return new KeyDirectory(join(this.#root, group), entry, this.#syncer);
  }

  async #identify(place: KeyPlace): Promise<Listed | undefined> {
    const spelled = isShortened(place) ? undefined : keyAt(place);
    if (spelled === undefined && !isShortened(place)) return undefined;
    return await this.#directory(place).visit(async (revision, path) => {
      return { key: spelled ?? await keyInFile(path, place), revision };
    });
  }

  async #create(place: KeyPlace, bytes: Uint8Array, signal: AbortSignal | undefined): Promise<string | undefined> {
    if (!this.#groups.has(place.group)) await this.#makeGroup(place.group);
    if (Math.abs(Date.now() - this.#sweptAtMs) > STAGED_FOR_MS) await this.#sweep().catch(() => {});
    const revision = newRevision();
    const staged = join(this.#root, STAGING, `${Date.now()}-${revision}`);
    let created = false;
    try {
      await mkdir(staged);
      await this.#syncer.create(staged, join(staged, valueName(revision)), bytes);
      signal?.throwIfAborted();
      created = await this.#directory(place).create(staged);
      return created ? revision : undefined;
    } catch (error) {
      this.#groups.delete(place.group);
      throw error;
    } finally {
      if (!created) await rm(staged, { recursive: true, force: true }).catch(() => {});
    }
  }

  async #makeGroup(group: string): Promise<void> {
    await mkdir(this.#root, { recursive: true, mode: 0o700 });
    for (const name of [STAGING, group]) await unless(["EEXIST"], mkdir(join(this.#root, name)));
    await this.#syncer.directory(this.#root);
    // Another process may have made any of the folders above, and died before it synced them.
    for (let path = this.#root; this.#groups.size === 0 && path !== dirname(path); path = dirname(path)) {
      if (mayRead(dirname(path))) await this.#syncer.directory(dirname(path)).catch(() => {});
    }
    if (this.#groups.size >= MOST_KNOWN_GROUPS) this.#groups.clear();
    this.#groups.add(group);
  }

  async #sweep(): Promise<void> {
    this.#sweptAtMs = Date.now();
    const staging = join(this.#root, STAGING);
    for (const name of await readdir(staging)) {
      const stagedAtMs = Number(/^(\d+)-[0-9a-f]{32}$/.exec(name)?.[1]);
      if (!(Date.now() - stagedAtMs > STAGED_FOR_MS)) continue;
      // Emptied where it is, it might yet be moved into place by a process that wakes up.
      const taken = join(staging, `0-${newRevision()}`);
      if (await found(rename(join(staging, name), taken))) await rm(taken, { recursive: true, force: true });
    }
  }
}

/** Deno would otherwise stop and ask for a permission that the user had no reason to give. */
function mayRead(path: string): boolean {
  return typeof Deno === "undefined" || Deno.permissions.querySync({ name: "read", path }).state === "granted";
}

async function keyInFile(path: string, place: KeyPlace): Promise<string> {
  const file = await open(path, "r");
  const start = new Uint8Array(KEY_LINE_BYTES);
  await file.read(start, 0, start.length, 0).finally(() => file.close());
  const key = new TextDecoder("utf-8", { ignoreBOM: true }).decode(start.subarray(0, start.indexOf(0)));
  const { group, entry } = placeOf(key);
  if (group === place.group && entry === place.entry) return key;
  throw new MusterError("storage-invalid", `${path} does not start with its key: restore a backup`);
}

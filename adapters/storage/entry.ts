/**
 * One key on disk: a directory with one file, `REVISION.value`. Nothing is locked, since a process may die or stall at
 * any point. Instead each change is decided by one system call that only one contender can win:
 *
 * - A creation renames a filled directory into place, which fails if one with files is there.
 * - A deletion unlinks `OLD.value`.
 * - A replacement writes `NEW.OLD.next`, and wins by renaming `OLD.value` to `NEW.OLD.won`. Whoever sees that file may
 *   finish the work: `.next` becomes `NEW.value`, and `.won` goes.
 *
 * Revisions are random, so a name that has gone never comes back, however long a contender has slept.
 */
import { randomUUID } from "node:crypto";
import { readdir, rename, rmdir, stat, unlink } from "node:fs/promises";
import { join } from "node:path";
import process from "node:process";
import { MusterError } from "../../src/base/errors.ts";
import { allEnded, found, type Syncer, unless } from "./syncing.ts";

const REVISION = /^[0-9a-f]{32}$/;
const OWN_FILE = /^([0-9a-f]{32})\.(?:value|([0-9a-f]{32})\.(next|won))$/;
const OCCUPIED = ["ENOTEMPTY", "EEXIST", ...process.platform === "win32" ? ["EPERM"] : []];
const READ_ONLY = ["EROFS", "EACCES"];
/** Each further attempt means that another process has changed the key meanwhile. */
const MOST_ATTEMPTS = 1000;

export function newRevision(): string {
  return randomUUID().replaceAll("-", "");
}

export function valueName(revision: string): string {
  return `${revision}.value`;
}

export class KeyDirectory {
  readonly #group: string;
  readonly #path: string;
  readonly #syncer: Syncer;

  constructor(group: string, name: string, syncer: Syncer) {
    this.#group = group;
    this.#path = join(group, name);
    this.#syncer = syncer;
  }

  /** Gives the current file to `use`, and a newer one if that has gone meanwhile. `undefined` if there is no key. */
  async visit<T>(use: (revision: string, path: string) => Promise<T>): Promise<T | undefined> {
    for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
      const names = await unless(["ENOENT"], readdir(this.#path));
      if (!names) return undefined;
      const files = names.map((name) => OWN_FILE.exec(name)).filter((match) => match !== null);
      const values = files.filter((match) => !match[3]).map((match) => match[1]);
      if (files.length === 0 && await this.#removeIfEmpty(names)) return undefined;
      for (const [, next, old, step] of files) {
        if (step === "won") await this.#finish(next, old);
        // Beside a value it is only garbage, which a copy on a read-only disk keeps.
        else if (step === "next") await unless(values.length > 0 ? READ_ONLY : [], this.#dropIfLost(next, old));
      }
      if (values.length > 1) await this.#checkSingle(values);
      if (values.length !== 1) continue;
      const result = await unless(["ENOENT"], use(values[0], this.#valuePath(values[0])));
      if (result !== undefined) return result;
    }
    throw this.#contended();
  }

  /** Moves a synced directory that holds one value into place, unless the key exists. */
  async create(filled: string): Promise<boolean> {
    for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
      if (await unless(OCCUPIED, rename(filled, this.#path).then(() => true))) {
        await this.#syncer.directory(this.#group);
        return true;
      }
      if (await this.visit(() => Promise.resolve(true))) return await this.#refuse();
    }
    throw this.#contended();
  }

  async replace(old: string, bytes: Uint8Array, signal: AbortSignal | undefined): Promise<string | undefined> {
    if (!REVISION.test(old)) return undefined;
    const next = newRevision();
    const staged = this.#stepPath(next, old, "next");
    let won = false;
    try {
      if (await found(this.#syncer.create(this.#path, staged, bytes))) {
        signal?.throwIfAborted();
        won = await found(rename(this.#valuePath(old), this.#stepPath(next, old, "won")));
      }
    } finally {
      // A rename that reports an error may still have happened.
      if (!won && !await found(stat(this.#stepPath(next, old, "won")))) await found(unlink(staged));
    }
    if (!won) return void await this.#refuse();
    await this.#finish(next, old);
    await this.#sync();
    return next;
  }

  async delete(revision: string): Promise<boolean> {
    if (!REVISION.test(revision) || !await found(unlink(this.#valuePath(revision)))) return false;
    if (!await unless([...OCCUPIED, "ENOENT"], rmdir(this.#path).then(() => true))) {
      await this.visit(() => Promise.resolve(true));
      await this.#syncer.directory(this.#path);
    }
    await this.#syncer.directory(this.#group);
    return true;
  }

  /** The winner may be an earlier try of the same caller that never got to sync, and the caller may now rely on it. */
  async #refuse(): Promise<false> {
    await this.#sync();
    return false;
  }

  /** The group too, since the key's creator may have died before it synced that. */
  #sync(): Promise<void> {
    return allEnded([this.#syncer.directory(this.#path), this.#syncer.directory(this.#group)]);
  }

  async #finish(next: string, old: string): Promise<void> {
    await found(rename(this.#stepPath(next, old, "next"), this.#valuePath(next)));
    await found(unlink(this.#stepPath(next, old, "won")));
  }

  /** In this order: once the old value is gone, a replacement that has not won never will. */
  async #dropIfLost(next: string, old: string): Promise<void> {
    if (await found(stat(this.#valuePath(old))) || await found(stat(this.#stepPath(next, old, "won")))) return;
    await found(unlink(this.#stepPath(next, old, "next")));
  }

  /** A listing can miss a file that is being renamed, but `rmdir` cannot. */
  async #removeIfEmpty(strangers: readonly string[]): Promise<boolean> {
    // Finder leaves this in every folder that it shows.
    if (strangers.includes(".DS_Store")) await found(unlink(join(this.#path, ".DS_Store")));
    else if (strangers.length > 0) throw this.#invalid(`holds "${strangers[0]}" in place of a value`);
    return await rmdir(this.#path).then(() => true, (error) => !OCCUPIED.includes(error.code));
  }

  /** Each of these was there before the first check, so those that pass one were all there at once. */
  async #checkSingle(revisions: readonly string[]): Promise<void> {
    const there = await Promise.all(revisions.map((revision) => found(stat(this.#valuePath(revision)))));
    if (there.filter(Boolean).length > 1) throw this.#invalid("holds several values, as if one copy lay over another");
  }

  #valuePath(revision: string): string {
    return join(this.#path, valueName(revision));
  }

  #stepPath(next: string, old: string, step: "next" | "won"): string {
    return join(this.#path, `${next}.${old}.${step}`);
  }

  #invalid(fault: string): MusterError {
    return new MusterError("storage-invalid", `${this.#path} ${fault}: restore a backup into an empty folder`);
  }

  #contended(): Error {
    return new Error(`${this.#path} changed ${MOST_ATTEMPTS} times during one call`);
  }
}

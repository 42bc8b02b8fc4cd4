/** The records of one kind of actors in a storage: single reads and conditional writes. */
import type { z } from "zod";
import { MusterError } from "../../base/errors.ts";
import type { Storage } from "../../storage/storage.ts";
import { type ActorLayout, type ActorRecord, actorRecord, tokenRecord } from "./format.ts";

/** How often a write is tried while others, or repeats of earlier ones, change its key. */
export const MOST_ATTEMPTS = 16;

/** A key as it was read. A torn write has a revision and no record. */
export interface Found<T = ActorRecord> {
  readonly record: T | undefined;
  readonly revision: string | undefined;
}

export function contended(): MusterError {
  const message = `A record changed ${MOST_ATTEMPTS} times while it was written: check that one group uses the storage`;
  return new MusterError("storage-failed", message, { delivered: "maybe" });
}

export class ActorStore {
  readonly #storage: Storage;
  readonly #form: ActorLayout;
  /** The stored token is at least this. */
  #covered = 0;
  #covering: Promise<void> | undefined;

  constructor(storage: Storage, form: ActorLayout) {
    this.#storage = storage;
    this.#form = form;
  }

  read(actor: string): Promise<Found> {
    return this.#read(this.#form.stateKey(actor), actorRecord);
  }

  /** Resolves with the new revision, or with `undefined` if the record is no longer at `revision`. */
  write(actor: string, record: ActorRecord, revision: string | undefined): Promise<string | undefined> {
    const key = this.#form.stateKey(actor);
    return this.#storage.write(key, this.#form.encode(key, record), revision);
  }

  /** The record's token is kept elsewhere first, so that the key's next is higher even after a full stop. */
  async delete(actor: string, token: number, revision: string): Promise<boolean> {
    while (this.#covered < token) {
      await (this.#covering ??= this.#cover(token).finally(() => this.#covering = undefined));
    }
    return await this.#storage.delete(this.#form.stateKey(actor), revision);
  }

  /** A token as high as that of any record which has been deleted. */
  async tokenFloor(): Promise<number> {
    return (await this.#read(this.#form.tokenKey, tokenRecord)).record?.token ?? 0;
  }

  /** The actors that may have an alarm. */
  async marked(): Promise<string[]> {
    return (await this.#storage.list(this.#form.alarmPrefix)).map(({ key }) => this.#form.actorOf(key));
  }

  /** The revision of an actor's alarm mark, if it has one. */
  async markOf(actor: string): Promise<string | undefined> {
    return (await this.#storage.read(this.#form.alarmKey(actor)))?.revision;
  }

  /** Writes the mark even if it is there, so that an earlier owner's late delete misses it. */
  async mark(actor: string): Promise<string> {
    const key = this.#form.alarmKey(actor);
    for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
      const revision = await this.#storage.write(key, this.#form.encode(key, {}), await this.markOf(actor));
      if (revision !== undefined) return revision;
    }
    throw contended();
  }

  /** A mark that stays behind costs one read at the next move, so a failure is no error. */
  async unmark(actor: string, revision: string): Promise<void> {
    await this.#storage.delete(this.#form.alarmKey(actor), revision).catch(() => {});
  }

  async #read<T>(key: string, schema: z.ZodType<T>): Promise<Found<T>> {
    const stored = await this.#storage.read(key);
    return { record: stored && this.#form.decode(key, schema, stored.value), revision: stored?.revision };
  }

  async #cover(token: number): Promise<void> {
    const key = this.#form.tokenKey;
    for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
      const { record, revision } = await this.#read(key, tokenRecord);
      const isCovered = (record?.token ?? 0) >= token ||
        await this.#storage.write(key, this.#form.encode(key, { token }), revision) !== undefined;
      if (isCovered) return void (this.#covered = Math.max(token, record?.token ?? 0));
    }
    throw contended();
  }
}

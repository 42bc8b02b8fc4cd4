import { MusterError } from "../base/errors.ts";
import { type LogName, logPrefix } from "./log_format.ts";
import { decodeRecord, encodeRecord } from "./record.ts";
import type { Storage } from "./storage.ts";

const MOST_ATTEMPTS = 8;

/** A record as it was read. A torn one has no payload. */
export interface FoundRecord {
  readonly payload: Uint8Array | undefined;
  readonly revision: string;
}

/** The records of one block, by the last part of their keys. */
export class LogRecords {
  /** The block, for messages. */
  readonly label: string;
  readonly #storage: Storage;
  readonly #cluster: string;
  readonly #prefix: string;

  constructor(storage: Storage, block: LogName) {
    this.label = `the ${block.kind} "${block.name}"`;
    this.#storage = storage;
    this.#cluster = block.cluster;
    this.#prefix = logPrefix(block);
  }

  keyOf(name: string): string {
    return this.#prefix + name;
  }

  /** Each record's revision. */
  async list(): Promise<Map<string, string>> {
    const keys = await this.#storage.list(this.#prefix);
    return new Map(keys.map(({ key, revision }) => [key.slice(this.#prefix.length), revision]));
  }

  async read(name: string): Promise<FoundRecord | undefined> {
    const key = this.keyOf(name);
    const stored = await this.#storage.read(key);
    if (!stored) return undefined;
    return { payload: decodeRecord({ cluster: this.#cluster, key }, stored.value), revision: stored.revision };
  }

  encode(name: string, parts: readonly Uint8Array[]): Uint8Array {
    return encodeRecord({ cluster: this.#cluster, key: this.keyOf(name) }, ...parts);
  }

  write(name: string, record: Uint8Array, revision: string | undefined): Promise<string | undefined> {
    return this.#storage.write(this.keyOf(name), record, revision);
  }

  /**
   * A write that is safe to repeat, for a record that nobody else would make. Finding it there counts as success, and
   * a torn creation gives way. Resolves with `undefined` if another record has the place.
   */
  async put(name: string, record: Uint8Array, revision?: string): Promise<string | undefined> {
    const key = this.keyOf(name);
    const creates = revision === undefined;
    for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
      const written = await this.#storage.write(key, record, revision);
      if (written !== undefined) return written;
      const found = await this.#storage.read(key);
      if (found && sameBytes(found.value, record)) return found.revision;
      const whole = found && decodeRecord({ cluster: this.#cluster, key }, found.value);
      if (whole || !creates) return undefined;
      revision = found?.revision;
    }
    throw new MusterError("storage-failed", `The storage refuses every write of "${key}": test it with checkStorage`);
  }

  delete(name: string, revision: string): Promise<boolean> {
    return this.#storage.delete(this.keyOf(name), revision);
  }
}

export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && a.every((byte, i) => byte === b[i]);
}

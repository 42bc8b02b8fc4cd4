import { copyBytes } from "../base/bytes.ts";
import { guardedStorage } from "./backend.ts";
import type { Storage, StoredKey, StoredValue } from "./storage.ts";

/** The rules of a storage, without the waiting. */
export class MemoryTable {
  readonly #values = new Map<string, StoredValue>();
  #writes = 0;

  read(key: string): StoredValue | undefined {
    const stored = this.#values.get(key);
    return stored && { value: copyBytes(stored.value), revision: stored.revision };
  }

  write(key: string, value: Uint8Array, revision: string | undefined): string | undefined {
    if (this.#values.get(key)?.revision !== revision) return undefined;
    const next = String(++this.#writes);
    this.#values.set(key, { value: copyBytes(value), revision: next });
    return next;
  }

  delete(key: string, revision: string): boolean {
    return this.#values.get(key)?.revision === revision && this.#values.delete(key);
  }

  list(prefix: string): StoredKey[] {
    const found: StoredKey[] = [];
    for (const [key, { revision }] of this.#values) if (key.startsWith(prefix)) found.push({ key, revision });
    return found;
  }
}

/** A storage that lasts as long as the object, for tests. Give the same one to every member. */
export function memoryStorage(): Storage {
  const table = new MemoryTable();
  return guardedStorage({
    read: (key) => Promise.resolve(table.read(key)),
    write: (key, value, revision) => Promise.resolve(table.write(key, value, revision)),
    delete: (key, revision) => Promise.resolve(table.delete(key, revision)),
    list: (prefix) => Promise.resolve(table.list(prefix)),
  }, "the storage in memory");
}

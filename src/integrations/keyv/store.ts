/**
 * A store by the contract of Keyv 5, which Keyv 6 adapts by itself. It does so fully only if these methods are `async`
 * functions and `namespace` is a property.
 *
 * All namespaces are in one map, so that a member holds them all, also those that it has not used yet.
 */
import { z } from "zod";
import { parseOptions } from "../../base/checks.ts";
import type { Parent } from "../../blocks/mod.ts";
import { checkParent, StoreMap, type StoreOptions, storeOptions } from "../common/store_map.ts";

/** Options of `keyvStore`. */
export interface KeyvStoreOptions extends StoreOptions {
  /** Beyond this many entries, the one that was written longest ago is evicted. By default a full store refuses more. */
  readonly maxEntries?: number;
  /** Answers `get` and `has` from this member's copy, which may not yet have another member's latest write. */
  readonly localReads?: boolean;
}

const shape = z.strictObject({ ...storeOptions, maxEntries: z.int().min(1), localReads: z.boolean() }).partial();

/** How many deletions of a `clear` are under way at once. */
const CLEAR_STEP = 1000;

/** The entries of one Keyv, which all members share. */
export class KeyvStore {
  /** Keyv sets this. */
  namespace: string | undefined = undefined;
  readonly #store: StoreMap<unknown>;
  readonly #localReads: boolean;
  readonly #errorListeners: ((error: unknown) => void)[] = [];
  #servesKeyv5 = false;

  /** The same as `keyvStore(parent, options)`. */
  constructor(parent: Parent, options?: KeyvStoreOptions) {
    checkParent(parent, "keyvStore");
    const settings = parseOptions<KeyvStoreOptions>(shape, options, "keyvStore");
    this.#store = new StoreMap(parent, `keyv:${settings.name ?? "default"}`, settings);
    this.#localReads = settings.localReads ?? false;
  }

  /**
   * Keyv 5 offers iteration only if this names one of its own back ends. Keyv 6 never reads it, which is all that tells
   * the two apart.
   */
  get opts(): { readonly dialect: string; readonly url: string } {
    this.#servesKeyv5 = true;
    return { dialect: "muster", url: "muster:in-place-of-redis" };
  }

  /** Keyv listens for `error` here. */
  on(event: string, listener: (error: unknown) => void): this {
    if (event === "error") this.#errorListeners.push(listener);
    return this;
  }

  /** What is stored under a key. */
  async get<Value>(key: string): Promise<Value | undefined> {
    try {
      return copyOf(await this.#read(key)) as Value | undefined;
    } catch (error) {
      // Keyv 5 takes the failure of this one call for a miss, and tells nobody.
      if (this.#servesKeyv5) this.#errorListeners.forEach((listener) => listener(error));
      throw error;
    }
  }

  /** What is stored under each key. */
  async getMany<Value>(keys: readonly string[]): Promise<(Value | undefined)[]> {
    return (await Promise.all(keys.map((key) => this.#read(key)))).map(copyOf) as (Value | undefined)[];
  }

  /** Whether a key has a value. */
  async has(key: string): Promise<boolean> {
    return await this.#read(key) !== undefined;
  }

  /** Whether each key has a value. */
  async hasMany(keys: readonly string[]): Promise<boolean[]> {
    return await Promise.all(keys.map((key) => this.has(key)));
  }

  /** Stores a value for `ttl` milliseconds, or without one for good. */
  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    if (ttl && ttl < 0) await this.delete(key);
    else await this.#store.map.set(this.#prefix + key, value, this.#store.lasting(ttl || Infinity));
    return true;
  }

  /** Stores several values. Other writes may come between them. */
  async setMany(entries: readonly { key: string; value: unknown; ttl?: number }[]): Promise<boolean[]> {
    return await Promise.all(entries.map(({ key, value, ttl }) => this.set(key, value, ttl)));
  }

  /** Removes a key, and says whether it was there. */
  async delete(key: string): Promise<boolean> {
    return await this.#store.map.delete(this.#prefix + key, this.#store.limits);
  }

  /** Removes several keys, and says of each whether it was there. For Keyv 5 it says whether all were. */
  async deleteMany(keys: readonly string[]): Promise<boolean | boolean[]> {
    const found = await Promise.all(keys.map((key) => this.delete(key)));
    return this.#servesKeyv5 ? found.every(Boolean) : found;
  }

  /** Removes the entries of its namespace. */
  async clear(): Promise<void> {
    const keys = await this.#keys(this.#prefix);
    for (let at = 0; at < keys.length; at += CLEAR_STEP) {
      const { map, limits } = this.#store;
      await Promise.all(keys.slice(at, at + CLEAR_STEP).map((key) => map.delete(key, limits)));
    }
  }

  /** The keys that its namespace has at the start, each with its value when it is reached. */
  async *iterator<Value>(): AsyncGenerator<[string, Value], void> {
    const prefix = this.#prefix;
    for (const key of await this.#keys(prefix)) {
      const value = this.#store.map.get(key);
      if (value !== undefined) yield [key.slice(prefix.length), copyOf(value) as Value];
    }
  }

  /** Stops holding the entries at this member, and leaves the channel open. Idempotent. */
  async close(): Promise<void> {
    await this.#store.close();
  }

  /** Keyv's name for `close`. */
  async disconnect(): Promise<void> {
    await this.close();
  }

  /** With the length, no namespace's keys begin like those of another. */
  get #prefix(): string {
    const namespace = this.namespace ?? "";
    return `${namespace.length}:${namespace}:`;
  }

  async #read(key: string): Promise<unknown> {
    const { map, limits, scope } = this.#store;
    const stored = this.#prefix + key;
    return this.#localReads && scope.status === "connected" ? map.get(stored) : await map.read(stored, limits);
  }

  async #keys(prefix: string): Promise<string[]> {
    return [...(await this.#store.current()).keys()].filter((key) => key.startsWith(prefix));
  }
}

/** A Keyv that does not serialize hands the stored object to its caller, who may change it. */
function copyOf(value: unknown): unknown {
  return typeof value === "object" ? structuredClone(value) : value;
}

/**
 * Makes the store of one Keyv. It may be called before or after `connect`.
 *
 * ```ts
 * import { Channel } from "@muster/cluster";
 * import { keyvStore } from "@muster/cluster/keyv";
 * import { Keyv } from "keyv";
 *
 * const channel = new Channel();
 * export const cache = new Keyv({ store: keyvStore(channel), namespace: "pages", ttl: 60_000 });
 * ```
 */
export function keyvStore(parent: Parent, options?: KeyvStoreOptions): KeyvStore {
  return new KeyvStore(parent, options);
}

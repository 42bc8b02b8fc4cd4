/**
 * The counts of one limiter, each of which lasts for a window from its first hit.
 *
 * None is ever evicted, or a client could be rid of its count by sending many other keys. Once the map is full, a new key
 * is hashed to one of a fixed number of _shared_ counts, and stays there until that expires. So a flood can make a count
 * too high, and never lowers one.
 */
import { hashText } from "../../blocks/common/hash.ts";
import type { StoreMap } from "../common/store_map.ts";

/** A client's count. */
export interface ClientHits {
  /** Its hits in this window, at all members. */
  totalHits: number;
  /** When the window ends, by this member's clock. */
  resetTime: Date;
}

/** A longer key is stored as its digest. */
const LONGEST_KEY = 80;
const LAST_DATE_MS = 8.64e15;

export class HitCounts {
  readonly #store: StoreMap<number>;
  readonly #window: { readonly ttl: number; readonly timeout: number };
  readonly #maxKeys: number;
  /** The keys that this member is adding, which its copy does not show yet. */
  readonly #adding = new Set<string>();

  constructor(store: StoreMap<number>, windowMs: number, maxKeys: number) {
    this.#store = store;
    this.#window = store.lasting(windowMs);
    this.#maxKeys = maxKeys;
  }

  async increment(client: string): Promise<ClientHits> {
    const own = client.length > LONGEST_KEY ? await digestKeyOf(client) : plainKeyOf(client);
    const { map } = this.#store;
    const isNew = !map.has(own) && !this.#adding.has(own);
    const key = isNew ? this.#placeOf(own) : own;
    const adds = isNew && key === own;
    if (adds) this.#adding.add(own);
    try {
      const { value, ttl } = await map.incrementWithTtl(key, 1, this.#window);
      return this.#hits(Math.max(value, 1), ttl);
    } finally {
      if (adds) this.#adding.delete(own);
    }
  }

  /** An increment and not an `update`, since only increments add up in a merge, and never have to be tried again. */
  async decrement(client: string): Promise<void> {
    const { map } = this.#store;
    const left = this.#store.countdown();
    const [key, count] = await this.#find(client);
    if (count === undefined || count <= 0) return;
    const { ttl } = this.#window;
    // The window may have ended since, or others have taken the last hit back.
    if (await map.increment(key, -1, { ttl, ...left() }) < 0) await map.increment(key, 1, { ttl, ...left() });
  }

  async get(client: string): Promise<ClientHits | undefined> {
    const { map } = this.#store;
    const [key, count] = await this.#find(client);
    return count === undefined ? undefined : this.#hits(Math.max(count, 0), map.ttlOf(key));
  }

  /** It leaves a shared count alone, which holds the hits of others too. */
  async reset(client: string): Promise<void> {
    const own = client.length > LONGEST_KEY ? await digestKeyOf(client) : plainKeyOf(client);
    await this.#store.map.delete(own, this.#store.limits);
  }

  async resetAll(): Promise<void> {
    await this.#store.map.clear(this.#store.limits);
  }

  /** Where a key without a count of its own is counted. */
  #placeOf(own: string): string {
    const { map } = this.#store;
    const shared = this.#sharedKeyOf(own);
    return map.has(shared) || map.size + this.#adding.size >= this.#maxKeys ? shared : own;
  }

  async #find(client: string): Promise<[key: string, count: number | undefined]> {
    const own = client.length > LONGEST_KEY ? await digestKeyOf(client) : plainKeyOf(client);
    const { map, limits } = this.#store;
    const shared = this.#sharedKeyOf(own);
    const [ownCount, sharedCount] = await Promise.all([map.read(own, limits), map.read(shared, limits)]);
    return ownCount === undefined ? [shared, sharedCount] : [own, ownCount];
  }

  #sharedKeyOf(own: string): string {
    return `shared:${(hashText(own) >>> 0) % this.#maxKeys}`;
  }

  #hits(totalHits: number, leftMs: number | undefined): ClientHits {
    const isEndless = this.#window.ttl === Infinity;
    return { totalHits, resetTime: new Date(isEndless ? LAST_DATE_MS : Date.now() + (leftMs ?? 0)) };
  }
}

function plainKeyOf(client: string): string {
  return `key:${client}`;
}

/** Cryptographic, so that nobody can make up a key whose reset is also another's. */
async function digestKeyOf(client: string): Promise<string> {
  const digest = await crypto.subtle.digest("SHA-256", new TextEncoder().encode(client));
  return `sha256:${btoa(String.fromCharCode(...new Uint8Array(digest)))}`;
}

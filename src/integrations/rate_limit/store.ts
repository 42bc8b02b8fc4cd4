import { z } from "zod";
import { parseOptions } from "../../base/checks.ts";
import type { Parent } from "../../blocks/mod.ts";
import { checkParent, closedStore, StoreMap, type StoreOptions, storeOptions } from "../common/store_map.ts";
import { type ClientHits, HitCounts } from "./counts.ts";

/** Options of `rateLimitStore`. */
export interface RateLimitStoreOptions extends StoreOptions {
  /** How many clients get counts of their own. Further ones share as many again. Default 50,000, at most 250,000. */
  readonly maxKeys?: number;
}

const shape = z.strictObject({ ...storeOptions, maxKeys: z.int().min(1).max(250_000) }).partial();
const count = z.number();

/** The names that a channel's limiters without a `name` have taken. */
const taken = new WeakMap<Parent, Set<string>>();

/** The counts of one limiter, which all members share. */
export class RateLimitStore {
  /** Tells the limiter that other processes share the counts. */
  readonly localKeys: boolean = false;
  /** Tells express-rate-limit which stores have the same counts. `init` sets it. */
  prefix: string = "";
  readonly #parent: Parent;
  readonly #options: RateLimitStoreOptions;
  #open: { readonly map: StoreMap<number>; readonly counts: HitCounts; readonly windowMs: number } | undefined;
  #closing: Promise<void> | undefined;

  /** The same as `rateLimitStore(parent, options)`. */
  constructor(parent: Parent, options?: RateLimitStoreOptions) {
    checkParent(parent, "rateLimitStore");
    this.#parent = parent;
    this.#options = parseOptions<RateLimitStoreOptions>(shape, options, "rateLimitStore");
  }

  /** The limiter calls this with its options. */
  init({ windowMs, limit }: { readonly windowMs: number; readonly limit?: unknown }): void {
    if (this.#closing) throw closedStore();
    if (typeof windowMs !== "number" || !(windowMs > 0)) {
      throw new RangeError(`"windowMs" is a number of milliseconds over 0, not ${String(windowMs)}`);
    }
    if (this.#open?.windowMs === windowMs) return;
    if (this.#open) throw new TypeError("A limiter with another window uses this store: make one for each limiter");
    const { name, maxKeys = 50_000 } = this.#options;
    const mapName = name === undefined ? this.#takeName(windowMs, limit) : `rate-limit:${windowMs}ms:${name}`;
    const map = new StoreMap(this.#parent, mapName, { ...this.#options, value: count });
    this.#open = { map, counts: new HitCounts(map, windowMs, maxKeys), windowMs };
    this.prefix = `${mapName}:`;
  }

  /** Counts a hit, and gives the client's count with it. */
  async increment(key: string): Promise<ClientHits> {
    return await this.#counts.increment(String(key));
  }

  /** Takes a hit back, if the client has one. */
  async decrement(key: string): Promise<void> {
    await this.#counts.decrement(String(key));
  }

  /** A client's count, if it has one in this window. */
  async get(key: string): Promise<ClientHits | undefined> {
    return await this.#counts.get(String(key));
  }

  /** Forgets a client's own count. */
  async resetKey(key: string): Promise<void> {
    await this.#counts.reset(String(key));
  }

  /** Forgets all counts. */
  async resetAll(): Promise<void> {
    await this.#counts.resetAll();
  }

  /** Stops holding the counts at this member, and leaves the channel open. Idempotent. */
  close(): Promise<void> {
    return this.#closing ??= Promise.resolve(this.#open?.map.close()).finally(() => {
      taken.get(this.#parent)?.delete(this.prefix.slice(0, -1));
    });
  }

  /** The limiters' name for `close`. */
  shutdown(): Promise<void> {
    return this.close();
  }

  get #counts(): HitCounts {
    if (this.#closing) throw closedStore();
    if (this.#open) return this.#open.counts;
    throw new TypeError(`This store has no window yet: give it to a limiter, or call init({ windowMs })`);
  }

  /** Members that run one program come to the same names, and no two limiters of one member do. */
  #takeName(windowMs: number, limit: unknown): string {
    const names = taken.get(this.#parent) ?? new Set();
    const stem = `rate-limit:${typeof limit === "number" ? limit : "n"}-in-${windowMs}ms`;
    let name = stem;
    for (let serial = 2; names.has(name); serial++) name = `${stem}-${serial}`;
    taken.set(this.#parent, names.add(name));
    return name;
  }
}

/**
 * Makes the `store` option of one limiter, of express-rate-limit or hono-rate-limiter. It may be called before or after
 * `connect`.
 *
 * ```ts
 * import { Channel } from "@muster/cluster";
 * import { rateLimitStore } from "@muster/cluster/rate-limit";
 * import { rateLimit } from "express-rate-limit";
 *
 * const channel = new Channel();
 * export const limiter = rateLimit({ windowMs: 60_000, limit: 100, store: rateLimitStore(channel) });
 * ```
 */
export function rateLimitStore(parent: Parent, options?: RateLimitStoreOptions): RateLimitStore {
  return new RateLimitStore(parent, options);
}

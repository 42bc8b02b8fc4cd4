/** The map beneath a store. Stores of one name on one channel share it, and it closes with the last of them. */
import { z } from "zod";
import type { StorageOptions } from "../../api/state.ts";
import { duration } from "../../base/checks.ts";
import { MusterError } from "../../base/errors.ts";
import { type MapOptions, type Parent, ReplicatedMap } from "../../blocks/mod.ts";
import type { Scope } from "../../channel/scope.ts";
import { storageOptions } from "../../features/state/keeping.ts";

/** The options that all stores take. */
export interface StoreOptions extends StorageOptions {
  /** Keeps it apart from the stores of other names in the group. */
  readonly name?: string;
  /** Milliseconds after which a call fails as `timeout`. Default 10,000. */
  readonly timeout?: number;
}

/** A map's name has 255 characters at most, and holds more than this one. */
const LONGEST_STORE_NAME = 128;
/** Twice the default `timeouts.suspect`, so that calls outlast the wait for a silent member. */
const DEFAULT_TIMEOUT_MS = 10_000;
/** The map's longest `ttl` is 100 years. */
const LONGEST_TTL_MS = 100 * 365 * 86_400_000;

export const storeOptions: Record<keyof StoreOptions, z.ZodType> = {
  name: z.string().min(1).max(LONGEST_STORE_NAME),
  timeout: duration,
  ...storageOptions,
};

type StoreMapSettings<V> = Pick<MapOptions<V>, "value" | "maxEntries"> & StoreOptions;

interface SharedMap<V> {
  readonly map: ReplicatedMap<V>;
  /** Carries no messages. It tells the channel's status and time, and raises its `error`. */
  readonly scope: Scope;
  readonly settings: StoreMapSettings<V>;
  users: number;
}

const SHARED_SETTINGS = ["storage", "saveWithin", "maxUnsaved", "maxEntries"] as const;
const shared = new WeakMap<Parent, Map<string, SharedMap<unknown>>>();

export class StoreMap<V> {
  /** For every call to the map. Calls with one timeout share a message. */
  readonly limits: { readonly timeout: number };
  readonly #shared: SharedMap<V>;
  readonly #forget: () => void;
  #closing: Promise<void> | undefined;

  constructor(parent: Parent, mapName: string, settings: StoreMapSettings<V>) {
    const byName = shared.get(parent) ?? new Map<string, SharedMap<unknown>>();
    const found = byName.get(mapName) as SharedMap<V> | undefined;
    const differing = found && SHARED_SETTINGS.find((key) => found.settings[key] !== settings[key]);
    if (differing) {
      throw new TypeError(`The store "${mapName}" is open with another "${differing}": pass the same, or a "name"`);
    }
    this.#shared = found ?? open(parent, mapName, settings);
    this.#shared.users++;
    shared.set(parent, byName.set(mapName, this.#shared as SharedMap<unknown>));
    this.#forget = () => void byName.delete(mapName);
    this.limits = { timeout: settings.timeout ?? DEFAULT_TIMEOUT_MS };
  }

  /** Throws once this store is closed, although others may still use the map. */
  get map(): ReplicatedMap<V> {
    if (this.#closing) throw closedStore();
    return this.#shared.map;
  }

  get scope(): Pick<Scope, "status" | "clock" | "report"> {
    return this.#shared.scope;
  }

  /** The limits of a write whose entry lasts for `ms`, which is over 0. */
  lasting(ms: number): { readonly ttl: number; readonly timeout: number } {
    return { ttl: ms <= LONGEST_TTL_MS ? ms : Infinity, timeout: this.limits.timeout };
  }

  /** The limits of the later steps of a call that begins now, so that all its steps share one timeout. */
  countdown(): () => { readonly timeout: number } {
    const { clock } = this.scope;
    const endMs = clock.now() + this.limits.timeout;
    return () => ({ timeout: Math.max(Math.ceil(endMs - clock.now()), 1) });
  }

  /** The map, once this member's copy has every write that had resolved at any member. */
  async current(): Promise<ReplicatedMap<V>> {
    const { map } = this;
    await map.read("", this.limits);
    return map;
  }

  close(): Promise<void> {
    return this.#closing ??= this.#close();
  }

  async #close(): Promise<void> {
    if (--this.#shared.users > 0) return;
    this.#forget();
    try {
      await this.#shared.map.close();
    } finally {
      this.#shared.scope.close();
    }
  }
}

export function closedStore(): MusterError {
  return new MusterError("closed", "This store has been closed: make a new one");
}

export function checkParent(parent: Parent, owner: string): void {
  if (typeof parent?.scope !== "function") throw new TypeError(`${owner} needs a channel or a scope`);
}

function open<V>(parent: Parent, name: string, settings: StoreMapSettings<V>): SharedMap<V> {
  const { value, maxEntries, storage, saveWithin, maxUnsaved } = settings;
  const map = new ReplicatedMap<V>(parent, name, {
    value,
    maxEntries,
    storage,
    saveWithin,
    maxUnsaved,
    merge: "entries",
  });
  return { map, scope: parent.scope(`$store:${name}`), settings, users: 0 };
}

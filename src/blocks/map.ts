import { z } from "zod";
import type { Member } from "../channel/api/member.ts";
import type { WaitOptions } from "../channel/api/message.ts";
import type { Schema } from "../channel/api/schema.ts";
import { checkFunction, checkKeys, parseOptions, schema } from "../channel/validation.ts";
import { MusterError } from "../errors.ts";
import { msgpack } from "../wire/msgpack.ts";
import { Machine } from "./machine.ts";
import { guarded, type Parent, type TimedOptions } from "./scopes.ts";
import { CAPACITY, type MapChange, type Row, Table, type Write } from "./table.ts";

export type { MapChange };

/** Options of `new ReplicatedMap`. */
export interface MapOptions<V, Input = V> {
  /** Checks every value. It must be deterministic, and the same at every member. By default anything is taken. */
  readonly value?: Schema<Input, V>;
}

/** Options of the writes that store a value. */
export interface SetOptions extends TimedOptions {
  /** The entry vanishes when this member leaves, unless another write has replaced it. */
  readonly owned?: boolean;
}

const mapOptions = z.strictObject({ value: schema.optional() });

/** A map of which every member holds a full copy. Reads are local, and writes take effect in one order everywhere. */
export class ReplicatedMap<V = unknown, Input = V> implements Iterable<[string, V]>, AsyncDisposable {
  readonly #table: Table<V>;
  readonly #machine: Machine<Write, boolean | "full", Row[]>;
  readonly #watchers = new Set<{ readonly watcher: (change: MapChange<V>) => unknown }>();

  /** Joins the map of this name. */
  constructor(parent: Parent, name: string, options?: MapOptions<V, Input>) {
    const { value = z.unknown() } = parseOptions<MapOptions<V>>(mapOptions, options, "ReplicatedMap");
    this.#table = new Table(value as Schema<unknown, V>, (changes) => {
      for (const change of changes) {
        for (const { watcher } of this.#watchers) {
          guarded(this.#machine.scope, `A watcher of the map "${name}"`, () => watcher(change));
        }
      }
    });
    this.#machine = new Machine(parent, "map", name, this.#table);
  }

  /** The number of entries. */
  get size(): number {
    return this.#table.values.size;
  }

  /** A key's value. Do not alter it: that would change only what this member reads. */
  get(key: string): V | undefined {
    return this.#table.values.get(key);
  }

  /** Whether the key has an entry. */
  has(key: string): boolean {
    return this.#table.values.has(key);
  }

  /** The member that set a key with `owned`, while this one is connected. */
  ownerOf(key: string): Member | undefined {
    const { scope } = this.#machine;
    const owner = this.#table.ownerOf(key);
    return owner && scope.status === "connected" ? scope.view.members.find(({ id }) => id === owner) : undefined;
  }

  /** The keys, in an order that is the same at every member. */
  keys(): IterableIterator<string> {
    return this.#table.values.keys();
  }

  /** The values, in the order of their keys. */
  values(): IterableIterator<V> {
    return this.#table.values.values();
  }

  /** The keys with their values. */
  entries(): IterableIterator<[string, V]> {
    return this.#table.values.entries();
  }

  /** The keys with their values. */
  [Symbol.iterator](): IterableIterator<[string, V]> {
    return this.entries();
  }

  /** Stores a value. Like every write, it resolves once this member's copy shows it. */
  async set(key: string, value: Input, options?: SetOptions): Promise<void> {
    await this.#store({ kind: "set" }, key, value, options);
  }

  /** Stores a value unless the key has one, and says whether it did. */
  setIfAbsent(key: string, value: Input, options?: SetOptions): Promise<boolean> {
    return this.#store({ kind: "setIfAbsent" }, key, value, options);
  }

  /** Stores a value if the key's value deeply equals `expected` at that point in the order, and says whether it did. */
  compareAndSet(key: string, expected: V | undefined, value: Input, options?: SetOptions): Promise<boolean> {
    return this.#store({ kind: "compareAndSet", expected }, key, value, options);
  }

  /** Removes a key, and says whether it was there. */
  async delete(key: string, options?: TimedOptions): Promise<boolean> {
    return await this.#machine.submit({ kind: "delete", key: checkKey(key) }, options) === true;
  }

  /** Removes every entry. */
  async clear(options?: TimedOptions): Promise<void> {
    await this.#machine.submit({ kind: "clear" }, options);
  }

  /** Calls `watcher` after each change to this member's copy. Returns the function that stops that. */
  watch(watcher: (change: MapChange<V>) => unknown): () => void {
    checkFunction("A watcher", watcher);
    const entry = { watcher };
    this.#watchers.add(entry);
    return () => void this.#watchers.delete(entry);
  }

  /** Resolves once this copy is the group's. Only a map made after `connect` needs it. */
  ready(options?: WaitOptions): Promise<void> {
    return this.#machine.scope.ready(options);
  }

  /** Lets this member's writes settle, and stops following the map. Its entries stay, the owned too. Idempotent. */
  close(): Promise<void> {
    return this.#machine.close();
  }

  /** Closes the map. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #store(
    how: { kind: "set" | "setIfAbsent" } | { kind: "compareAndSet"; expected: unknown },
    key: string,
    value: Input,
    options: SetOptions = {},
  ): Promise<boolean> {
    checkKeys(options, ["owned", "signal", "timeout"], how.kind);
    const { owned = false, ...limits } = options;
    if (typeof owned !== "boolean") throw new TypeError(`"owned" must be true or false`);
    const write = { ...how, key: checkKey(key), value: msgpack.encode(value), owned };
    const stored = await this.#machine.submit(write, limits);
    if (stored !== "full") return stored;
    const capacity = `${CAPACITY.entries} entries or ${CAPACITY.bytes / 2 ** 20} MiB`;
    throw new MusterError("too-large", `The map is full, at ${capacity}: delete some entries, or use several maps`);
  }
}

function checkKey(key: string): string {
  if (typeof key !== "string") throw new TypeError(`A map's key must be a string, not ${typeof key}`);
  return key;
}

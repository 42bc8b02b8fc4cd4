import { z } from "zod";
import type { Member } from "../../api/member.ts";
import type { WaitOptions } from "../../api/message.ts";
import type { AnySchema } from "../../api/schema.ts";
import type { SavedOptions, StorageOptions } from "../../api/state.ts";
import { storageOptions } from "../../features/state/keeping.ts";
import { InvalidValueError } from "../../api/invalid_value.ts";
import { checkFunction, checkKeys, parseOptions } from "../../base/checks.ts";
import { schema } from "../../messaging/scopes/schema_options.ts";
import type { Row } from "../../compat/blocks.ts";
import { MusterError } from "../../base/errors.ts";
import { StateMachine } from "../common/machine.ts";
import type { MapChange } from "./announcer.ts";
import { CAPACITY } from "./contents.ts";
import { isReadable, type MapEntry, type Stored } from "./entry.ts";
import { ValueFormat } from "./value_format.ts";
import { guarded, type Parent, type TimedOptions } from "../common/scopes.ts";
import { MapReplica, type Write, type WriteOutcome } from "./replica.ts";

export type { MapChange };

/** Options of `new ReplicatedMap`. */
export interface MapOptions<V, Input = V> extends StorageOptions {
  /**
   * Checks what this member writes, and shapes what it reads. It must be deterministic. Members' schemas may differ: an
   * entry that this one refuses reads as absent here, and raises `invalid`. By default anything is taken.
   */
  readonly value?: AnySchema<Input, V>;
}

/** Options of the writes that store a value. */
export interface SetOptions extends TimedOptions {
  /** The entry vanishes when this member leaves, unless another write has replaced it. */
  readonly owned?: boolean;
}

const mapOptions = z.strictObject({ value: schema.optional(), ...storageOptions });
/** How often `compareAndSet` is sent while others keep changing parts of the value that this member does not read. */
const MOST_ATTEMPTS = 16;

/** A map of which every member holds a full copy. Reads are local, and writes take effect in one order everywhere. */
export class ReplicatedMap<V = unknown, Input = V> implements Iterable<[string, V]>, AsyncDisposable {
  readonly #table: MapReplica<V>;
  readonly #format: ValueFormat<V>;
  readonly #machine: StateMachine<Write, WriteOutcome, Row[]>;
  #watchers: Set<{ readonly watcher: (change: MapChange<V>) => unknown }> | undefined;

  /** Joins the map of this name. */
  constructor(parent: Parent, name: string, options?: MapOptions<V, Input>) {
    const { value, storage, saveWithin, maxUnsaved } = parseOptions<MapOptions<V>>(
      mapOptions,
      options,
      "ReplicatedMap",
    );
    this.#format = new ValueFormat(name, value as AnySchema<unknown, V> | undefined);
    this.#table = new MapReplica(name, this.#format, {
      isWatched: () => this.#watchers !== undefined && this.#watchers.size > 0,
      changed: (change) => {
        this.#watchers?.forEach(({ watcher }) => {
          guarded(this.#machine.scope, `A watcher of the map "${name}"`, () => watcher(change));
        });
      },
      invalid: ({ code, message, cause }, from) => {
        const details = { from, type: "write", delivered: "yes", cause } as const;
        this.#machine.scope.report(new InvalidValueError(code, message, details));
      },
      self: () => this.#machine.scope.self,
    });
    this.#machine = new StateMachine(parent, Object.assign(this.#table, { storage, saveWithin, maxUnsaved }));
  }

  /** The number of entries. */
  get size(): number {
    return this.#table.size;
  }

  /** A key's value. Do not alter it: that would change only what this member reads. */
  get(key: string): V | undefined {
    const entry = this.#table.entryOf(key);
    return isReadable(entry) ? this.#format.valueOf(entry) : undefined;
  }

  /** Whether the key has an entry. */
  has(key: string): boolean {
    return isReadable(this.#table.entryOf(key));
  }

  /** The member that set a key with `owned`, while this one is connected. */
  ownerOf(key: string): Member | undefined {
    const { scope } = this.#machine;
    const entry = this.#table.entryOf(key);
    const owner = isReadable(entry) && entry.owner;
    return owner && scope.status === "connected" ? scope.view.members.find(({ id }) => id === owner) : undefined;
  }

  /** The keys, in an order that is the same at every member. */
  keys(): IterableIterator<string> {
    return this.#readable(({ key }) => key);
  }

  /** The values, in the order of their keys. */
  values(): IterableIterator<V> {
    return this.#readable((entry) => this.#format.valueOf(entry));
  }

  /** The keys with their values. */
  entries(): IterableIterator<[string, V]> {
    return this.#readable((entry) => [entry.key, this.#format.valueOf(entry)]);
  }

  /** The keys with their values. */
  [Symbol.iterator](): IterableIterator<[string, V]> {
    return this.entries();
  }

  /** Stores a value. Like every write, it resolves once this member's copy shows it. */
  async set(key: string, value: Input, options?: SetOptions): Promise<void> {
    await this.#store("set", key, value, options);
  }

  /** Stores a value unless the key has one, and says whether it did. */
  setIfAbsent(key: string, value: Input, options?: SetOptions): Promise<boolean> {
    return this.#store("setIfAbsent", key, value, options);
  }

  /** Stores a value if the key's value deeply equals `expected` at that point in the order, and says whether it did. */
  compareAndSet(key: string, expected: V | undefined, value: Input, options?: SetOptions): Promise<boolean> {
    return this.#store("compareAndSet", key, value, options, expected);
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
    const watchers = (this.#watchers ??= new Set()).add(entry);
    return () => void watchers.delete(entry);
  }

  /** Resolves once every write that has resolved here is in the `storage`. */
  saved(options?: SavedOptions): Promise<void> {
    return this.#machine.scope.saved(options);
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
    kind: "set" | "setIfAbsent" | "compareAndSet",
    key: string,
    value: Input,
    options: SetOptions = {},
    expected?: V,
  ): Promise<boolean> {
    checkKeys(options, ["owned", "signal", "timeout"], kind);
    const { owned = false, ...limits } = options;
    if (typeof owned !== "boolean") throw new TypeError(`"owned" must be true or false`);
    const bytes = this.#format.encode(checkKey(key), value);
    const verdict = kind === "compareAndSet"
      ? await this.#swap({ kind, key, value: bytes, owned, expected }, limits)
      : await this.#machine.submit({ kind, key, value: bytes, owned }, limits);
    if (verdict !== "full") return verdict === true;
    const capacity = `${CAPACITY.entries} entries or ${CAPACITY.bytes / 2 ** 20} MiB`;
    const remedy = "delete some entries, or use several maps";
    throw new MusterError("too-large", `No room for ${this.#format.describe(key)}, full at ${capacity}: ${remedy}`);
  }

  /** The group compares stored forms. If it met one that reads here as `expected` does, that one is named next. */
  async #swap(write: Extract<Write, { kind: "compareAndSet" }>, limits: TimedOptions): Promise<WriteOutcome> {
    let held: Stored | undefined = this.#table.entryOf(write.key);
    for (let attempt = 1;; attempt++) {
      const verdict = await this.#machine.submit({ ...write, ...this.#format.expect(write.expected, held) }, limits);
      if (typeof verdict !== "object") return verdict;
      if (attempt === MOST_ATTEMPTS || !this.#format.readsAs(held = verdict, write.expected)) return false;
    }
  }

  *#readable<T>(pick: (entry: MapEntry<V>) => T): IterableIterator<T> {
    for (const entry of this.#table.entries.values()) if (isReadable(entry)) yield pick(entry);
  }
}

function checkKey(key: string): string {
  if (typeof key !== "string") throw new TypeError(`A map's key must be a string, not ${typeof key}`);
  return key;
}

import { z } from "zod";
import type { Member } from "../../api/member.ts";
import type { WaitOptions } from "../../api/message.ts";
import type { AnySchema } from "../../api/schema.ts";
import type { SavedOptions, StorageOptions } from "../../api/state.ts";
import { storageOptions } from "../../features/state/keeping.ts";
import { InvalidValueError } from "../../api/invalid_value.ts";
import { checkFunction, checkKeys, parseOptions } from "../../base/checks.ts";
import { schema } from "../../messaging/scopes/schema_options.ts";
import type { Clock } from "../../base/adapter.ts";
import { MusterError } from "../../base/errors.ts";
import type { Scope } from "../../channel/scope.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { closedBlock, StateMachine } from "../common/machine.ts";
import { guarded, type Parent, type TimedOptions } from "../common/scopes.ts";
import type { MapChange } from "./announcer.ts";
import { CAPACITY } from "./contents.ts";
import { isReadable, type MapEntry, numberIn, type Stored } from "./entry.ts";
import { PER_MS } from "./map_clock.ts";
import { MapReplica } from "./replica.ts";
import { Sweeper } from "./sweeper.ts";
import { Updates } from "./updates.ts";
import { ValueFormat } from "./value_format.ts";
import { type MapMachine, MapWriter } from "./writer.ts";
import { LONGEST_TTL_MS, type Write, writeOf, type WriteOutcome } from "./writes.ts";

export type { MapChange };

/** Options of `new ReplicatedMap`. */
export interface MapOptions<V, Input = V> extends StorageOptions {
  /**
   * Checks what this member writes, and shapes what it reads. It must be deterministic. Members' schemas may differ: an
   * entry that this one refuses reads as absent here, and raises `invalid`. By default anything is taken.
   */
  readonly value?: AnySchema<Input, V>;
  /** The milliseconds for which this member's writes last, unless they name their own. By default they last for good. */
  readonly ttl?: number;
  /** Beyond this many entries, the one that was written or touched longest ago is evicted. */
  readonly maxEntries?: number;
  /**
   * What a merge without a quorum keeps. `"winner"`, the default, keeps the writes of one side of a split. `"entries"`
   * keeps those of both: for each key the later write wins, and increments add up.
   */
  readonly merge?: "winner" | "entries";
}

/** Options of the writes that can give an entry a deadline. */
export interface TtlOptions extends TimedOptions {
  /** The milliseconds from this call until the entry expires, or `Infinity`. By default it is the map's `ttl`. */
  readonly ttl?: number;
}

/** What `incrementWithTtl` resolves with. */
export interface Count {
  /** The sum. */
  readonly value: number;
  /** The milliseconds until it expires, if it does. */
  readonly ttl: number | undefined;
}

/** Options of the writes that store a value. */
export interface SetOptions extends TtlOptions {
  /** The entry vanishes when this member leaves, unless another write has replaced it. */
  readonly owned?: boolean;
}

const mapOptions = z.strictObject({
  value: schema,
  ttl: z.unknown(),
  maxEntries: z.int().min(1).max(CAPACITY.entries),
  merge: z.enum(["winner", "entries"]),
  ...storageOptions,
}).partial();
const LIMIT_KEYS = ["signal", "timeout"];
const TTL_KEYS = ["ttl", ...LIMIT_KEYS];
const SET_KEYS = ["owned", ...TTL_KEYS];
/** How often `compareAndSet` is sent while others keep changing parts of the value that this member does not read. */
const MOST_ATTEMPTS = 16;

/** A map of which every member holds a full copy. Reads are local, and writes take effect in one order everywhere. */
export class ReplicatedMap<V = unknown, Input = V> implements Iterable<[string, V]>, AsyncDisposable {
  readonly #table: MapReplica<V>;
  readonly #format: ValueFormat<V>;
  readonly #machine: MapMachine<V>;
  readonly #writer: MapWriter<V>;
  readonly #ttl: number | undefined;
  /** 0 for no limit. */
  readonly #maxEntries: number;
  #clock: Clock | undefined;
  #sweeper: Sweeper | undefined;
  #updates: Updates<V> | undefined;
  #closing: Promise<void> | undefined;
  #watchers: Set<{ readonly watcher: (change: MapChange<V>) => unknown }> | undefined;

  /** Joins the map of this name. */
  constructor(parent: Parent, name: string, options?: MapOptions<V, Input>) {
    const { value, ttl, maxEntries = 0, merge, ...storing } = parseOptions<MapOptions<V>>(
      mapOptions,
      options,
      "ReplicatedMap",
    );
    this.#ttl = ttl === undefined ? undefined : checkTtl(ttl);
    this.#maxEntries = maxEntries;
    this.#format = new ValueFormat(name, value as AnySchema<unknown, V> | undefined);
    this.#table = new MapReplica(name, this.#format, {
      byEntries: merge === "entries",
      localMs: () => this.#localMs(),
      settled: (cause) => this.#settled(cause),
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
    this.#machine = new StateMachine(parent, Object.assign(this.#table, storing));
    this.#writer = new MapWriter(this.#machine, this.#table, this.#format, maxEntries);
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

  /** The milliseconds until a key expires. Nothing if it is absent, or does not expire. */
  ttlOf(key: string): number | undefined {
    const entry = this.#table.entryOf(key);
    return (isReadable(entry) && this.#timeLeft(entry)) || undefined;
  }

  /**
   * A key's value after every write that has resolved, at any member. It takes a round trip, which the reads and writes
   * of one turn share.
   */
  async read(key: string, options?: TimedOptions): Promise<V | undefined> {
    const found = await this.#submit(writeOf("read", checkKey(key)), options) as MapEntry<V> | false;
    return found && isReadable(found) ? this.#format.valueOf(found) : undefined;
  }

  /** Stores a value. Like every write, it resolves once this member's copy shows it. */
  async set(key: string, value: Input, options?: SetOptions): Promise<void> {
    this.#check(key, await this.#store("set", key, value, options));
  }

  /** Stores a value unless the key has one, and says whether it did. */
  async setIfAbsent(key: string, value: Input, options?: SetOptions): Promise<boolean> {
    return this.#check(key, await this.#store("setIfAbsent", key, value, options));
  }

  /**
   * Stores a value if the key has one, and says whether it did. The entry keeps its owner, and without any `ttl` its
   * deadline. Not even a merge makes it bring back a key that was deleted.
   */
  async replace(key: string, value: Input, options?: TtlOptions): Promise<boolean> {
    return this.#check(key, await this.#store("replace", key, value, options));
  }

  /** Stores a value if the key's value deeply equals `expected` at that point in the order, and says whether it did. */
  async compareAndSet(key: string, expected: V | undefined, value: Input, options?: SetOptions): Promise<boolean> {
    this.#checkCall(options, SET_KEYS, "compareAndSet");
    const [format, ttl, owned] = [this.#format, this.#ttlIn(options) ?? 0, ownedIn(options)];
    const bytes = format.encode(checkKey(key), value);
    const read = format.check(key, bytes);
    let [held, limits]: [Stored | undefined, TimedOptions | undefined] = [this.#table.entryOf(key), options];
    const endMs = this.#localMs() + (options?.timeout ?? this.#machine.sending.settings.timeouts.call);
    // The group compares stored forms. If it met one that reads here as `expected` does, that one is named next.
    for (let attempt = 1;; attempt++) {
      const write = writeOf("compareAndSet", key, bytes, ttl, owned, msgpack.encode(format.expect(expected, held)));
      const outcome = await this.#writer.submit(write, limits, read);
      if (typeof outcome !== "object") return this.#check(key, outcome);
      if (attempt === MOST_ATTEMPTS || !format.readsAs(held = outcome, expected)) return false;
      limits = { signal: options?.signal, timeout: Math.max(Math.ceil(endMs - this.#localMs()), 1) };
    }
  }

  /**
   * Stores what `change` makes of the key's value, and resolves with that. If another write comes between, `change` is
   * called again, so it should have no other effect. Without any `ttl` the entry keeps its deadline.
   *
   * @example
   * ```ts
   * import type { ReplicatedMap } from "@muster/cluster/blocks";
   * declare const carts: ReplicatedMap<string[]>;
   *
   * const items = await carts.update("ann", (old = []) => [...old, "pears"]);
   * ```
   *
   * @throws {MusterError} `invalid-data` if this member's schema refuses the old or the new value, or as any write does.
   */
  async update(
    key: string,
    change: (old: V | undefined) => Input | PromiseLike<Input>,
    options?: SetOptions,
  ): Promise<V> {
    this.#checkCall(options, SET_KEYS, "update");
    checkFunction("The second argument of update", change);
    const updates = this.#updates ??= new Updates({
      machine: this.#machine,
      replica: this.#table,
      writer: this.#writer,
      format: this.#format,
      check: (key, outcome) => this.#check(key, outcome),
    });
    const limits = { signal: options?.signal, timeout: options?.timeout };
    return await updates.run({
      key: checkKey(key),
      change,
      ttl: this.#ttlIn(options),
      owned: ownedIn(options),
      limits,
    });
  }

  /**
   * Adds to a key's number, and resolves with the sum. An absent key counts as 0, and only then does `ttl` apply.
   *
   * @example
   * ```ts
   * import type { ReplicatedMap } from "@muster/cluster/blocks";
   * declare const hits: ReplicatedMap<number>;
   *
   * if (await hits.increment("ann", 1, { ttl: 60_000 }) > 100) console.log("too many in this minute");
   * ```
   *
   * @throws {MusterError} `invalid-data` if the key holds no number. A `RangeError` past the safe integers.
   */
  async increment(key: string, amount: number = 1, options?: TtlOptions): Promise<number> {
    return numberIn(await this.#increment(key, amount, options))!;
  }

  /** Like `increment`, and also gives the milliseconds that this very count has left, if it expires. */
  async incrementWithTtl(key: string, amount: number = 1, options?: TtlOptions): Promise<Count> {
    const entry = await this.#increment(key, amount, options);
    return { value: numberIn(entry)!, ttl: this.#timeLeft(entry) };
  }

  /** Starts a key's `ttl` again, counts as a use for `maxEntries`, and says whether the key was there. */
  async touch(key: string, options?: TtlOptions): Promise<boolean> {
    this.#checkCall(options, TTL_KEYS, "touch");
    return await this.#writer.submit(writeOf("touch", checkKey(key), undefined, this.#ttlIn(options)), options) ===
      true;
  }

  /** Removes a key, and says whether it was there. */
  async delete(key: string, options?: TimedOptions): Promise<boolean> {
    return await this.#submit(writeOf("delete", checkKey(key)), options) === true;
  }

  /** Removes every entry. */
  async clear(options?: TimedOptions): Promise<void> {
    await this.#submit(writeOf("clear"), options);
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
    return this.#closing ??= this.#close();
  }

  /** Closes the map. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** May throw, as may all that return a write's promise. */
  #store(
    kind: "set" | "setIfAbsent" | "replace",
    key: string,
    value: Input,
    options: SetOptions | undefined,
  ): Promise<WriteOutcome> {
    this.#checkCall(options, kind === "replace" ? TTL_KEYS : SET_KEYS, kind);
    const ttl = this.#ttlIn(options) ?? (kind === "replace" ? undefined : 0);
    const bytes = this.#format.encode(checkKey(key), value);
    const read = this.#format.check(key, bytes);
    return this.#writer.submit(writeOf(kind, key, bytes, ttl, ownedIn(options)), options, read);
  }

  #submit(write: Write, options: TimedOptions | undefined): Promise<WriteOutcome> {
    this.#checkCall(options, LIMIT_KEYS, write.kind);
    return this.#writer.submit(write, options);
  }

  async #increment(key: string, amount: number, options: TtlOptions | undefined): Promise<MapEntry> {
    this.#checkCall(options, TTL_KEYS, "increment");
    if (typeof amount !== "number") throw new TypeError(`The amount must be a number, not ${typeof amount}`);
    if (!(Math.abs(amount) <= Number.MAX_SAFE_INTEGER)) throw new RangeError(`Cannot add ${amount} exactly`);
    const outcome = await this.#writer.submit(
      writeOf("increment", checkKey(key), amount, this.#ttlIn(options)),
      options,
    );
    this.#check(key, outcome);
    return outcome as MapEntry;
  }

  #checkCall(options: object | undefined, known: readonly string[], method: string): void {
    checkKeys(options, known, method);
    if (this.#closing) throw closedBlock();
  }

  /** Whether the write took effect. Throws if it could not. */
  #check(key: string, outcome: WriteOutcome): boolean {
    if (typeof outcome !== "string") return outcome === true;
    const subject = this.#format.describe(key);
    if (outcome === "no-number") {
      throw new MusterError("invalid-data", `Cannot increment ${subject}, which holds no number: set or delete it`);
    }
    if (outcome === "out-of-range") throw new RangeError(`The increment would take ${subject} past the safe integers`);
    const capacity = `${CAPACITY.entries} entries or ${CAPACITY.bytes / 2 ** 20} MiB`;
    const remedy = "delete some entries, or use several maps";
    throw new MusterError("too-large", `No room for ${subject}, full at ${capacity}: ${remedy}`);
  }

  /** A write's `ttl`, from the call's or the map's. */
  #ttlIn(options: TtlOptions | undefined): number | undefined {
    const ttl = options?.ttl === undefined ? this.#ttl : checkTtl(options.ttl);
    return ttl === undefined ? undefined : ttl === Infinity ? 0 : Math.ceil(ttl * PER_MS);
  }

  #timeLeft({ deadline }: MapEntry): number | undefined {
    return deadline === undefined ? undefined : Math.max(Math.ceil((deadline - this.#table.time.now()) / PER_MS), 0);
  }

  /** The scope has none once it is closed, and reads go on. */
  #localMs(): number {
    return (this.#clock ??= this.#machine.scope.clock).now();
  }

  #settled(cause: "write" | "sweep" | "view" | "load"): void {
    if (cause === "view") this.#writer.ready();
    // Most maps never need one.
    if (!this.#sweeper) {
      const { firstDeadline, suspended } = this.#table;
      if (!(firstDeadline || suspended || this.#maxEntries) || this.#closing || !this.#writer.isReady) return;
      const submit = (write: Write) => this.#submit(write, undefined);
      this.#sweeper = new Sweeper(this.#machine.scope as Scope, this.#table, this.#maxEntries, submit);
      cause = "view";
    }
    if (cause === "view") this.#sweeper.viewChanged();
    else if (cause === "sweep") this.#sweeper.swept();
    this.#sweeper.review();
  }

  async #close(): Promise<void> {
    const updates = this.#updates?.drain();
    if (updates) await updates;
    const writes = this.#writer.drain();
    if (writes) await writes;
    await this.#machine.close();
    this.#sweeper?.stop();
  }

  *#readable<T>(pick: (entry: MapEntry<V>) => T): IterableIterator<T> {
    for (const entry of this.#table.entries.values()) {
      if (isReadable(entry) && !this.#table.isOverdue(entry)) yield pick(entry);
    }
  }
}

function checkKey(key: string): string {
  if (typeof key !== "string") throw new TypeError(`A map's key must be a string, not ${typeof key}`);
  return key;
}

function checkTtl(ttl: unknown): number {
  if (typeof ttl !== "number") throw new TypeError(`"ttl" is a number of milliseconds, not ${String(ttl)}`);
  if (ttl > 0 && (ttl <= LONGEST_TTL_MS || ttl === Infinity)) return ttl;
  throw new RangeError(`"ttl" is over 0 milliseconds and at most 100 years, or Infinity, not ${ttl}`);
}

function ownedIn({ owned = false }: SetOptions = {}): boolean {
  if (typeof owned !== "boolean") throw new TypeError(`"owned" must be true or false`);
  return owned;
}

/** Tells a listener of changes as this member's schema shows them, in their order. */
import type { Member } from "../../api/member.ts";
import { MusterError } from "../../base/errors.ts";
import type { Contents } from "./contents.ts";
import { isReadable, type MapEntry, REFUSED, sameBytes } from "./entry.ts";
import type { ValueFormat } from "./value_format.ts";

/** One key's change in this member's copy of a map. */
export type MapChange<V> =
  & {
    readonly key: string;
    /** What the key held before. */
    readonly previous: V | undefined;
    /**
     * A write, the departure of the entry's owner, the end of its `ttl`, its eviction by `maxEntries`, or the group's copy
     * taking this one's place at a join or a merge.
     */
    readonly cause: "write" | "owner-left" | "sync" | "expired" | "evicted";
  }
  & ({ readonly kind: "set"; readonly value: V } | { readonly kind: "delete"; readonly value?: undefined });

/** Hears what happens to a map. */
export interface MapListener<V> {
  /** Whether anyone watches. If not, no change is told. */
  isWatched(): boolean;
  changed(change: MapChange<V>): void;
  /** A value that this member cannot read has come. */
  invalid(error: MusterError, from: Member): void;
  /** Stands for the writer of an entry that came with a copy. */
  self(): Member;
}

/** Each is also a line in the log. */
const MOST_REFUSALS_PER_LOAD = 100;
/** Few, because watchers run for each. */
const STRIDE = 32;

export class ChangeAnnouncer<V> {
  readonly #format: ValueFormat<V>;
  readonly #listener: MapListener<V>;
  /** What is still to be told of the last replacement. */
  #backlog: Iterator<void> | undefined;

  constructor(format: ValueFormat<V>, listener: MapListener<V>) {
    this.#format = format;
    this.#listener = listener;
  }

  changed(old: MapEntry<V> | undefined, entry: MapEntry<V> | undefined, cause: MapChange<V>["cause"]): void {
    if (!this.#listener.isWatched()) return;
    const previous = isReadable(old) ? this.#format.peek(old) : undefined;
    if (isReadable(entry)) {
      this.#listener.changed({ kind: "set", key: entry.key, value: this.#format.peek(entry), previous, cause });
    } else if (isReadable(old)) this.#listener.changed({ kind: "delete", key: old.key, previous, cause });
  }

  refused(entry: MapEntry<V>, from: Member, more: number = 0): void {
    const refusal = this.#format.refusalOf(entry.key, entry);
    const reason = refusal?.message ?? `The schema refused the value of ${this.#format.describe(entry.key)}`;
    const others = more > 0 ? `, as do ${more} more that the schema refuses` : "";
    const message = `${reason}. The entry is kept, and reads as absent at this member${others}`;
    this.#listener.invalid(new MusterError("invalid-data", message, { cause: refusal?.cause }), from);
  }

  unreadable(key: string, cause: unknown, from: Member): void {
    const message = `Skipped a write from ${from.name} to ${this.#format.describe(key)}: its value is no MessagePack`;
    this.#listener.invalid(new MusterError("invalid-data", message, { cause }), from);
  }

  /** Notes that `next` has taken the place of `old`. Neither may change until `step` or `finish` has told it all. */
  replaced(old: Contents<V>, next: Contents<V>): void {
    // Asked now, since the telling may outlast the connection.
    const self = next.readableCount < next.entries.size ? this.#listener.self() : undefined;
    this.#backlog = this.#differences(old, next, self);
  }

  /** Tells a little of the replacement, and says whether there is more. */
  step(): boolean {
    if (this.#backlog?.next().done) this.#backlog = undefined;
    return this.#backlog !== undefined;
  }

  finish(): void {
    while (this.step());
  }

  *#differences(old: Contents<V>, next: Contents<V>, self: Member | undefined): Generator<void> {
    let [count, refusals] = [0, 0];
    let lastRefused: MapEntry<V> | undefined;
    for (const entry of next.entries.values()) {
      if (++count % STRIDE === 0) yield;
      const before = old.entries.get(entry.key);
      if (before && sameBytes(before, entry)) continue;
      this.changed(before, entry, "sync");
      if (entry.value !== REFUSED) continue;
      if (++refusals < MOST_REFUSALS_PER_LOAD) this.refused(entry, self!);
      else lastRefused = entry;
    }
    if (lastRefused) this.refused(lastRefused, self!, refusals - MOST_REFUSALS_PER_LOAD);
    for (const entry of old.entries.values()) {
      if (++count % STRIDE === 0) yield;
      if (!next.entries.has(entry.key)) this.changed(entry, undefined, "sync");
    }
  }
}

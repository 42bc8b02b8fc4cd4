import type { CallContext } from "../../api/message.ts";
import type { Queue } from "../../base/queue.ts";
import type { HostRefusal } from "../common/failures.ts";
import type { Turn } from "../common/turn.ts";
import { shardOf, SHARDS, type Unit } from "../placement/table.ts";
import type { Claim } from "../stored/claim.ts";
import type { ActorInstance } from "./instance.ts";

/** The state of an actor that has been handed over, and has not started here. */
export interface PackedState {
  readonly bytes: Uint8Array;
  /** With a storage: whose claim it was held under. */
  readonly writer: string | undefined;
}

/** What waits for its turn. */
export interface QueuedJob {
  readonly context: CallContext | undefined;
  /** The turn that made the call, or empty. */
  readonly origin: string;
  start(turn: Turn): void;
  refuse(refusal: HostRefusal): void;
}

/** All that a host has of one key. There may be a million, so it is small, and what is rare is made when needed. */
export class Slot {
  readonly key: string;
  readonly shard: number;
  /** At most one of these two is present. */
  actor: ActorInstance | undefined;
  packed: PackedState | undefined;
  /** Present beside `actor`, with a storage. */
  claim: Claim | undefined;
  turn: Turn | undefined;
  queue: Queue<QueuedJob> | undefined;
  /** When the alarm is due, on this member's clock. It stays set until the alarm's turn has succeeded. */
  alarmAt: number | undefined;
  /** The move for which its state was sent to a taker, until the table says what came of that. */
  sent: { readonly grant: string; readonly packed: PackedState | undefined } | undefined;
  /** The number of the search for idle actors before its last turn, which stands in for the time. -1 once it is found. */
  usedIn = -1;
  /** Whether `clear` has made what is stored obsolete. */
  cleared = false;
  /** Whether the storage has a mark for it, although its record had no alarm. */
  marked = false;
  /** Whether another side of a split may have claimed its record. */
  doubted = false;
  /** Whether it has been taken out of its host. */
  gone = false;

  constructor(key: string, shard: number) {
    this.key = key;
    this.shard = shard;
  }

  get isBusy(): boolean {
    return this.turn !== undefined || this.queue !== undefined;
  }

  /** Whether a handler's call waits for its turn. */
  get hasNestedCall(): boolean {
    for (let index = 0; index < (this.queue?.length ?? 0); index++) if (this.queue!.peek(index)!.origin) return true;
    return false;
  }

  get hasState(): boolean {
    return this.actor !== undefined || this.packed !== undefined;
  }
}

/** A host's slots: by key for calls, and by shard for moves. */
export class Slots {
  readonly #byKey = new Map<string, Slot>();
  readonly #byShard: Set<Slot>[] = Array.from({ length: SHARDS }, () => new Set());

  get size(): number {
    return this.#byKey.size;
  }

  get(key: string): Slot | undefined {
    return this.#byKey.get(key);
  }

  /** The key's slot, which is made if need be. */
  open(key: string): Slot {
    let slot = this.#byKey.get(key);
    if (!slot) {
      this.#byKey.set(key, slot = new Slot(key, shardOf(key)));
      this.#byShard[slot.shard].add(slot);
    }
    return slot;
  }

  delete(slot: Slot): void {
    if (slot.gone) return;
    slot.gone = true;
    this.#byKey.delete(slot.key);
    this.#byShard[slot.shard].delete(slot);
  }

  of(unit: Unit): Slot[] {
    if (typeof unit === "number") return [...this.#byShard[unit]];
    return this.#byKey.has(unit) ? [this.#byKey.get(unit)!] : [];
  }

  [Symbol.iterator](): Iterator<Slot> {
    return this.#byKey.values();
  }
}

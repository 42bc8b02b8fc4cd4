/**
 * Decides when the multicasts of one epoch are delivered. Each sender's parcels keep their order. A `total` parcel also
 * waits for the sequencer's record of its place, and for that place to be safe.
 *
 * A record is just a sender's rank: "that sender's next `total` parcel comes now".
 */
import { invariant } from "../../base/invariant.ts";
import { Queue } from "../../base/queue.ts";
import { Mode } from "../../wire/bundle.ts";
import type { Parcel } from "../common/context.ts";
import { WINDOW_BUNDLES } from "./send_window.ts";

/** A parcel that was still waiting when its epoch ended. */
export interface Leftover extends Parcel {
  readonly rank: number;
}

export class DeliveryOrder {
  /** How many places have both their record and their parcel here. */
  held = 0;
  /** By sender: `held` as it was just after its last parcel was counted. */
  readonly heldThrough: number[];
  readonly #deliver: (rank: number, parcel: Parcel) => void;
  readonly #waiting: Queue<Parcel>[];
  /** The records from place `#delivered` on. */
  readonly #records = new Queue<number>();
  /** For each sender, its `total` parcels that no held place accounts for. */
  readonly #unplaced: number[];
  #delivered = 0;
  #safe: number;
  #waitingBytes = 0;

  /** `safe` is `Infinity` where a place that is held here needs no further quorum. */
  constructor(senders: number, safe: number, deliver: (rank: number, parcel: Parcel) => void) {
    this.#waiting = Array.from({ length: senders }, () => new Queue<Parcel>());
    this.#unplaced = new Array<number>(senders).fill(0);
    this.heldThrough = new Array<number>(senders).fill(0);
    this.#safe = safe;
    this.#deliver = deliver;
  }

  get waitingBytes(): number {
    return this.#waitingBytes;
  }

  /** How many places may be delivered and can be. */
  get safe(): number {
    return Math.min(this.#safe, this.held);
  }

  isWaiting(rank: number): boolean {
    return this.#waiting[rank].length > 0;
  }

  addParcel(rank: number, parcel: Parcel): void {
    const waiting = this.#waiting[rank];
    if (parcel.mode === Mode.unordered || (parcel.mode === Mode.fifo && waiting.length === 0)) {
      return this.#deliver(rank, parcel);
    }
    waiting.push(parcel);
    this.#waitingBytes += parcel.bytes.length;
    if (parcel.mode === Mode.total) this.#unplaced[rank]++;
    this.#advance();
  }

  addRecords(ranks: Iterable<number>): void {
    // A record's parcel either waits here or is still in its sender's window. Only a faulty sequencer comes near.
    const most = this.#waiting.reduce((sum, waiting) => sum + waiting.length + 2 * WINDOW_BUNDLES, 0);
    for (const rank of ranks) if (rank < this.#waiting.length && this.#records.length < most) this.#records.push(rank);
    this.#advance();
  }

  /** A quorum holds the places up to `safe`. */
  allow(safe: number): void {
    this.#safe = Math.max(this.#safe, safe);
    this.#advance();
  }

  /** Delivers nothing past `safe` from now on, whatever was allowed before. */
  limit(safe: number): void {
    this.#safe = safe;
    this.#advance();
  }

  /** Takes what no record placed, by sender and number: an order that all who hold the same cut agree on. */
  takeLeftovers(): Leftover[] {
    return this.#waiting.flatMap((waiting, rank) => waiting.extract().map((parcel) => ({ ...parcel, rank })));
  }

  #advance(): void {
    for (let rank; (rank = this.#records.peek(this.held - this.#delivered)) !== undefined; this.held++) {
      if (this.#unplaced[rank] === 0) break;
      this.#unplaced[rank]--;
      this.heldThrough[rank] = this.held + 1;
    }
    for (; this.#delivered < this.safe; this.#delivered++) {
      const rank = this.#records.shift()!;
      const waiting = this.#waiting[rank];
      invariant(waiting.peek()?.mode === Mode.total, "a place is delivered only with its parcel");
      do {
        const parcel = waiting.shift()!;
        this.#waitingBytes -= parcel.bytes.length;
        this.#deliver(rank, parcel);
      } while (waiting.peek()?.mode === Mode.fifo);
    }
  }
}

/**
 * Puts one site's parcels in order, and knows how far each origin's have come. A parcel is first held here, then passed
 * to the members, and stable once all of them have it. It has no timer and sends nothing.
 */
import type { Member } from "../api/member.ts";
import { Queue } from "../base/queue.ts";
import { ParcelReader } from "../wire/parcel.ts";
import { WINDOW_BYTES } from "./outbound.ts";
import { MOST_ORIGINS, type OriginProgress, type ParcelRun } from "./site_message.ts";

/** Of parcels in order, and again of those that came early. A sender that keeps to its window never reaches it. */
const LIMIT_BYTES = 2 * WINDOW_BYTES;
/** With this much waiting for the members, `unreliable` parcels are dropped. */
const LOOSE_LIMIT_BYTES = 1024 * 1024;
/** What a parcel takes in memory beyond its bytes. */
const PARCEL_BYTES = 192;
const MOST_EARLY_RUNS = 4096;
const IDLE_MS = 60_000;

/** One remote origin's parcels, by number. */
interface OriginStream {
  readonly id: string;
  /** The last that is here with none missing before it, the last multicast, and the last that every member has. */
  held: number;
  passed: number;
  stable: number;
  /** Runs that have overtaken others, by `after`. */
  readonly early: ParcelRun[];
  heardAt: number;
}

/** A parcel that is next for its origin. */
export interface ReadyParcel {
  readonly origin: Member;
  readonly parcel: Uint8Array;
}

export class InboundParcels {
  readonly #markOf: (origin: string) => number;
  readonly #streams = new Map<string, OriginStream>();
  readonly #ready = new Queue<ReadyParcel & { readonly stream?: OriginStream; readonly number: number }>();
  readonly #unconfirmed = new Set<OriginStream>();
  /** The origins whose progress the sender has yet to be told. */
  readonly #owed = new Set<string>();
  #readyBytes = 0;
  #earlyBytes = 0;

  /** `markOf` gives the last parcel that every member had before this master's epoch. */
  constructor(markOf: (origin: string) => number) {
    this.#markOf = markOf;
  }

  get owes(): boolean {
    return this.#owed.size > 0;
  }

  get hasReady(): boolean {
    return this.#ready.length > 0;
  }

  /** What does not fit is dropped, and will be sent again. */
  receive(run: ParcelRun, now: number): void {
    const { origin, parcels } = run;
    if (new ParcelReader(parcels[0]).route!.loose) {
      if (this.#readyBytes < LOOSE_LIMIT_BYTES) this.#enqueue(origin, parcels[0], 0);
      return;
    }
    const stream = this.#streamOf(origin.id);
    if (!stream) return;
    const { early } = stream;
    stream.heardAt = now;
    this.#owed.add(origin.id);
    if (run.after > stream.held) {
      if (this.#earlyBytes >= LIMIT_BYTES || early.length >= MOST_EARLY_RUNS) return;
      early.splice(early.findLastIndex(({ after }) => after <= run.after) + 1, 0, run);
      this.#earlyBytes += weightOf(parcels);
    } else if (this.#readyBytes < LIMIT_BYTES) {
      this.#accept(stream, run);
      while (early.length > 0 && early[0].after <= stream.held) {
        this.#earlyBytes -= weightOf(early[0].parcels);
        this.#accept(stream, early.shift()!);
      }
    }
  }

  /** The next parcel to multicast. */
  pass(): ReadyParcel {
    const arrival = this.#ready.shift()!;
    this.#readyBytes -= weightOf([arrival.parcel]);
    if (arrival.stream) {
      arrival.stream.passed = arrival.number;
      this.#unconfirmed.add(arrival.stream);
    }
    return arrival;
  }

  /** If parcels have been passed since the last call, returns what to call once every member has them. */
  checkpoint(): (() => void) | undefined {
    const passed = [...this.#unconfirmed].map((stream) => [stream, stream.passed] as const);
    this.#unconfirmed.clear();
    return passed.length === 0 ? undefined : () => {
      for (const [stream, number] of passed) {
        stream.stable = number;
        this.#owed.add(stream.id);
      }
    };
  }

  /** The progress that is owed, and that of the origins `asked` for. */
  report(asked: readonly string[] = []): OriginProgress[] {
    const ids = [...new Set([...this.#owed, ...asked])];
    this.#owed.clear();
    return ids.map((id) => {
      const stream = this.#streams.get(id);
      return [id, stream?.held ?? this.#markOf(id), stream?.stable ?? this.#markOf(id)];
    });
  }

  /** Forgets origins that have fallen silent. The members' marks still stop a parcel of theirs that comes again. */
  expire(now: number): void {
    for (const { id, held, stable, early, heardAt } of this.#streams.values()) {
      if (now - heardAt < IDLE_MS || stable < held) continue;
      for (const { parcels } of early) this.#earlyBytes -= weightOf(parcels);
      this.#streams.delete(id);
    }
  }

  #streamOf(id: string): OriginStream | undefined {
    if (!this.#streams.has(id) && this.#streams.size < MOST_ORIGINS) {
      const mark = this.#markOf(id);
      this.#streams.set(id, { id, held: mark, passed: mark, stable: mark, early: [], heardAt: 0 });
    }
    return this.#streams.get(id);
  }

  #accept(stream: OriginStream, { origin, parcels }: ParcelRun): void {
    for (const parcel of parcels) {
      const { number } = new ParcelReader(parcel).route!;
      if (number > stream.held) this.#enqueue(origin, parcel, stream.held = number, stream);
    }
  }

  #enqueue(origin: Member, parcel: Uint8Array, number: number, stream?: OriginStream): void {
    this.#ready.push({ origin, parcel, number, stream });
    this.#readyBytes += weightOf([parcel]);
  }
}

function weightOf(parcels: readonly Uint8Array[]): number {
  return parcels.reduce((sum, { length }) => sum + length + PARCEL_BYTES, 0);
}

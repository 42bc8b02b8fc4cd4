/** Packs messages into parcels: one is open for each destination, until it is full or the turn ends. */
import type { Clock } from "../../base/adapter.ts";
import { Slab } from "../../base/bytes.ts";
import type { FramePool } from "../../base/frame_pool.ts";
import type { Core } from "../../protocol/core.ts";
import { BUNDLE_OVERHEAD_BYTES, Mode } from "../../wire/bundle.ts";
import { Lane, type MessageRecord } from "../../wire/message.ts";
import { ParcelWriter } from "../../wire/parcel.ts";
import { type Destination, sameDestination } from "../../wire/route.ts";
import type { Driver } from "../driver.ts";
import type { Roster } from "../roster.ts";
import type { Seams } from "../seams.ts";
import type { CreditWindow } from "./credit_window.ts";

/** Ordered messages gain nothing from parcels as small as a datagram, and each parcel has a cost. */
const LEAST_PARCEL_BYTES = 16 * 1024;
const SPARE_WRITERS = 4;

interface OpenParcel {
  readonly writer: ParcelWriter;
  readonly window: CreditWindow;
  readonly mode: Mode;
  readonly destination: Destination | undefined;
  /** It is for other sites too, whose gateways need each origin's parcels in order. */
  readonly stamped: boolean;
  readonly limitBytes: number;
}

export interface PackerParts {
  readonly core: Pick<Core, "send" | "pools" | "bundleBytes">;
  readonly pool: Pick<FramePool, "takeWhole">;
  readonly roster: Pick<Roster, "self">;
  readonly clock: Clock;
  readonly driver: Pick<Driver, "wake">;
  readonly seams: Pick<Seams, "router">;
}

export class Packer {
  /** What unreliable unicasts have cost their windows. They earn no credit, so the outbox refunds it. */
  readonly refunds: Map<CreditWindow, number> = new Map();
  readonly #parts: PackerParts;
  readonly #open = new Map<string | undefined, OpenParcel>();
  readonly #spare: ParcelWriter[] = [];
  readonly #slab = new Slab();
  #last: OpenParcel | undefined;

  constructor(parts: PackerParts) {
    this.#parts = parts;
  }

  append(window: CreditWindow, mode: Mode, record: MessageRecord): void {
    const parcel = this.#last?.window === window ? this.#last : this.#last = this.#open.get(window.to);
    const alike = parcel?.window === window && parcel.mode === mode &&
      sameDestination(parcel.destination, record.destination);
    if (!alike || !parcel.writer.append(record, parcel.limitBytes)) this.#begin(window, mode, record);
  }

  /** Hands every open parcel to the protocol. True if there was any. */
  sealAll(): boolean {
    if (this.#open.size === 0) return false;
    for (const parcel of this.#open.values()) this.#seal(parcel);
    return true;
  }

  /** Drops what is open for a member that has left. */
  discard(to: string): void {
    this.#open.delete(to);
    this.#last = undefined;
  }

  /** Starts a parcel with `first`, whatever its size, after the one that is open for the same destination. */
  #begin(window: CreditWindow, mode: Mode, first: MessageRecord): void {
    const { core, driver, seams } = this.#parts;
    const { destination } = first;
    const before = this.#open.get(window.to);
    if (before) this.#seal(before);
    const route = window.to === undefined ? seams.router.stamp(window, mode, destination) : undefined;
    const stamped = route !== undefined && !route.loose;
    const alone = mode === Mode.unordered || mode === Mode.unreliable;
    const limitBytes = alone ? core.bundleBytes : Math.max(core.bundleBytes, LEAST_PARCEL_BYTES);
    const parcel = { writer: this.#spare.pop() ?? new ParcelWriter(), window, mode, destination, stamped, limitBytes };
    parcel.writer.begin(window.scope, window.lane, route);
    parcel.writer.append(first);
    this.#open.set(window.to, this.#last = parcel);
    driver.wake();
  }

  /** A large parcel leaves in the buffer that it was written into, and its writer goes on in one from the pool. */
  #finish({ writer, window: { to }, mode }: OpenParcel): Uint8Array {
    const { core, pool, roster: { self } } = this.#parts;
    if (!core.pools(mode, writer.length)) {
      return writer.finish(to === undefined || to === self.id ? undefined : this.#slab);
    }
    return writer.exchange(pool.takeWhole(BUNDLE_OVERHEAD_BYTES + writer.length).subarray(BUNDLE_OVERHEAD_BYTES));
  }

  #seal(parcel: OpenParcel): void {
    const { core, roster: { self }, clock } = this.#parts;
    const { writer, window, stamped } = parcel;
    const bytes = this.#finish(parcel);
    let { mode } = parcel;
    this.#open.delete(window.to);
    this.#last = undefined;
    if (this.#spare.length < SPARE_WRITERS) this.#spare.push(writer);
    // A slice of an unreliable parcel would be useless without the others.
    if (mode === Mode.unreliable && bytes.length > core.bundleBytes) mode = Mode.unordered;
    else if (mode === Mode.unordered && stamped) mode = Mode.fifo;
    core.send(window.to, { mode, bytes });
    if (window.to === undefined || window.lane === Lane.system) return;
    if (mode !== Mode.unreliable || window.to === self.id) window.assign(writer.cost, [{ id: window.to }], clock.now());
    else this.refunds.set(window, (this.refunds.get(window) ?? 0) + writer.cost);
  }
}

import { Slab } from "../../bytes.ts";
import { Mode } from "../../wire/bundle.ts";
import { Lane, type MessageRecord } from "../../wire/message.ts";
import { ParcelWriter } from "../../wire/parcel.ts";
import { type Destination, sameDestination } from "../../wire/waybill.ts";
import type { Session } from "../session.ts";
import type { Gate } from "./gate.ts";

/** Ordered messages gain nothing from parcels as small as a datagram, and each parcel has a cost. */
const LEAST_PARCEL_BYTES = 16 * 1024;
const SPARE_WRITERS = 4;

interface OpenParcel {
  readonly writer: ParcelWriter;
  readonly gate: Gate;
  readonly mode: Mode;
  readonly destination: Destination | undefined;
  /** It is for other sites too, whose gateways need each origin's parcels in order. */
  readonly stamped: boolean;
  readonly limitBytes: number;
}

/** Packs messages into parcels: one is open for each destination, until it is full or the turn ends. */
export class Packer {
  readonly #session: Session;
  readonly #open = new Map<string | undefined, OpenParcel>();
  readonly #spare: ParcelWriter[] = [];
  readonly #slab = new Slab();
  #last: OpenParcel | undefined;

  constructor(session: Session) {
    this.#session = session;
  }

  append(gate: Gate, mode: Mode, record: MessageRecord): void {
    const parcel = this.#last?.gate === gate ? this.#last : this.#last = this.#open.get(gate.to);
    const alike = parcel?.gate === gate && parcel.mode === mode &&
      sameDestination(parcel.destination, record.destination);
    if (!alike || !parcel.writer.append(record, parcel.limitBytes)) this.#begin(gate, mode, record);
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
  #begin(gate: Gate, mode: Mode, first: MessageRecord): void {
    const { core, driver, sites } = this.#session;
    const { destination } = first;
    const before = this.#open.get(gate.to);
    if (before) this.#seal(before);
    const waybill = gate.to === undefined ? sites.exports.stamp(gate, mode, destination) : undefined;
    const stamped = waybill !== undefined && !waybill.loose;
    const alone = mode === Mode.unordered || mode === Mode.unreliable;
    const limitBytes = alone ? core.bundleBytes : Math.max(core.bundleBytes, LEAST_PARCEL_BYTES);
    const parcel = { writer: this.#spare.pop() ?? new ParcelWriter(), gate, mode, destination, stamped, limitBytes };
    parcel.writer.begin(gate.scope, gate.lane, waybill);
    parcel.writer.append(first);
    this.#open.set(gate.to, this.#last = parcel);
    driver.wake();
  }

  #seal({ writer, gate, mode, stamped }: OpenParcel): void {
    const { core, self, clock } = this.#session;
    const bytes = writer.finish(gate.to === undefined || gate.to === self.id ? undefined : this.#slab);
    this.#open.delete(gate.to);
    this.#last = undefined;
    if (this.#spare.length < SPARE_WRITERS) this.#spare.push(writer);
    // A slice of an unreliable parcel would be useless without the others.
    if (mode === Mode.unreliable && bytes.length > core.bundleBytes) mode = Mode.unordered;
    else if (mode === Mode.unordered && stamped) mode = Mode.fifo;
    core.send(gate.to, { mode, bytes });
    if (gate.to === undefined || gate.lane === Lane.system) return;
    if (mode !== Mode.unreliable || gate.to === self.id) gate.assign(writer.cost, [{ id: gate.to }], clock.now());
    else this.#session.outbox.refundLater(gate, writer.cost);
  }
}

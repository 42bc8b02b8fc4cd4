/**
 * What happens to a parcel as it arrives. The library's own signals and the answers to calls are read at once. All else
 * is booked against its sender's credit, and lined up in its scope's queue for the handlers.
 */
import { MessageError } from "../../api/errors.ts";
import type { Member } from "../../api/member.ts";
import type { Limits } from "../../api/options.ts";
import { copyBytes } from "../../base/bytes.ts";
import { MusterError } from "../../base/errors.ts";
import type { FramePool } from "../../base/frame_pool.ts";
import { msgpack } from "../../codec/msgpack.ts";
import type { ParcelEvent, RefusedEvent } from "../../protocol/common/events.ts";
import { Mode } from "../../wire/bundle.ts";
import { Lane, MessageKind } from "../../wire/message.ts";
import { ParcelReader } from "../../wire/parcel.ts";
import { RouteKind } from "../../wire/route.ts";
import type { Driver } from "../driver.ts";
import { noQuorum } from "../errors.ts";
import { grantSchema } from "../grant.ts";
import type { Peer, Roster } from "../roster.ts";
import { ROOT_SCOPE, type ScopeRegistry } from "../scopes/registry.ts";
import type { Seams } from "../seams.ts";
import type { Outbox } from "../send/outbox.ts";
import type { Account, CreditReturn } from "./credit_return.ts";
import type { Inbox } from "./inbox.ts";
import { Loan } from "./loan.ts";
import { type DispatchOptions, type DispatchParts, ParcelDispatch } from "./parcel_dispatch.ts";
import { noSuchScope, type ScopeQueue } from "./scope_queue.ts";

const LONE_REQUEST_BYTES = 4096;

export interface ReceiverParts extends DispatchParts {
  readonly limits: Pick<Limits, "windowBytes">;
  readonly discardOwn: boolean;
  readonly pool: FramePool;
  readonly roster: Roster;
  readonly driver: Pick<Driver, "hurry">;
  readonly outbox: Pick<Outbox, "assign" | "credit">;
  readonly inbox: Inbox;
  readonly credit: Pick<CreditReturn, "take" | "consume">;
  readonly seams: Pick<Seams, "layers" | "responder" | "requester" | "router" | "interests">;
  /** Where a malformed parcel for an unknown scope is reported. */
  readonly system: ScopeRegistry;
}

/** Reads the parcels of a scope that has no queue. */
export interface ScopeReader {
  /** A parcel that needs no credit. */
  hear(from: Member, reader: ParcelReader): void;
  /** Any other. All of its cost must be consumed. */
  receive(reader: ParcelReader, account: Account): void;
}

/** Takes in a signal. The payload is valid only during the call. */
export type SignalListener = (from: Member, payload: Uint8Array) => void;

export class Receiver {
  readonly #parts: ReceiverParts;
  readonly #listeners = new Map<string, SignalListener>();
  readonly #readers = new Map<string, ScopeReader>();

  constructor(parts: ReceiverParts) {
    this.#parts = parts;
    this.listen("credit", ({ id }, payload) => {
      const grant = grantSchema.safeParse(msgpack.decode(payload)).data;
      if (grant) parts.outbox.credit(id, grant);
    });
  }

  /** Has `listener` take in what `Outbox.signal` sends under this type. */
  listen(type: string, listener: SignalListener): void {
    this.#listeners.set(type, listener);
  }

  /** Hands a scope's parcels to `reader` on arrival. */
  divert(scope: string, reader: ScopeReader): void {
    this.#readers.set(scope, reader);
  }

  parcelArrived(event: ParcelEvent): void {
    const { roster, outbox, inbox, driver, seams, meter } = this.#parts;
    const peer = roster.get(event.from);
    if (!peer) return;
    try {
      const reader = new ParcelReader(event.bytes);
      const loan = this.#borrow(reader);
      if (reader.route) seams.router.keep(peer.member, reader.route, reader.bytes);
      if (reader.lane === Lane.system) return this.#readSignals(peer, reader);
      if (event.multicast && peer.member === roster.self) {
        outbox.assign(reader, event.mode === Mode.unreliable ? [roster.self] : roster.view!.members);
        if (event.mode === Mode.total) seams.requester?.placed(reader.bytes);
      }
      // A caller is waiting, and a request that comes alone says that no more are on their way.
      if (reader.lane === Lane.requests && !inbox.pending && event.bytes.length < LONE_REQUEST_BYTES) driver.hurry();
      this.#book(peer, reader, event, loan);
    } catch (error) {
      if (!(error instanceof MusterError)) throw error;
      meter.dropped("malformed");
    }
  }

  /** Tells the sender of each message that will not be delivered: through its promise, or else as an `error`. */
  parcelRefused({ bytes, sent }: RefusedEvent): void {
    const { outbox, inbox, seams, roster } = this.#parts;
    // The errors have its payloads, and it may be a frame that the transport is still writing.
    const reader = new ParcelReader(copyBytes(bytes));
    const queue = inbox.queues.get(reader.scope);
    const refusal = noQuorum(sent ? "maybe" : "no", reader.scope, roster.view!);
    outbox.assign(reader, []);
    while (reader.next()) {
      const { type, number } = reader;
      if (seams.requester?.fail(number, refusal) || !queue || reader.kind === MessageKind.fence) continue;
      let data: unknown;
      try {
        data = queue.registry.findMessageType(type)?.format.decode(reader);
      } catch {
        // The error matters more than the data.
      }
      const details = { from: roster.self, type, data, delivered: refusal.delivered };
      inbox.post(queue, { kind: "error", error: new MessageError("no-quorum", refusal.message, details) });
    }
  }

  /** Lines a booked parcel up for its handlers. With no queue, its senders hear that there is no such scope. */
  deliver(queue: ScopeQueue | undefined, reader: ParcelReader, account: Account, options: DispatchOptions): void {
    const dispatch = new ParcelDispatch(this.#parts, queue?.registry ?? this.#parts.system, reader, account, options);
    if (queue) this.#parts.inbox.post(queue, dispatch);
    else dispatch.skip(noSuchScope);
  }

  /** Only a dispatch knows how to read from the pool. A parcel that goes anywhere else is copied out of it first. */
  #borrow(reader: ParcelReader): Loan | undefined {
    const { pool } = this.#parts;
    if (!pool.owns(reader.bytes)) return undefined;
    const loan = new Loan(pool, reader);
    if (reader.lane === Lane.messages && !reader.route && !this.#readers.has(reader.scope)) return loan;
    loan.copy();
    loan.end();
    return undefined;
  }

  #readSignals(peer: Peer, reader: ParcelReader): void {
    const diverted = this.#readers.get(reader.scope);
    if (diverted) return diverted.hear(peer.member, reader);
    while (!reader.route && reader.next()) {
      if (reader.kind === MessageKind.event) this.#listeners.get(reader.type)?.(peer.member, reader.payload);
      else this.#parts.seams.requester?.receive(peer, reader);
    }
  }

  #book(peer: Peer, reader: ParcelReader, { multicast, mode, placedBy }: ParcelEvent, loan: Loan | undefined): void {
    const { limits, discardOwn, credit, inbox, seams, meter, roster } = this.#parts;
    const { scope, lane, cost, route } = reader;
    const own = peer.member === roster.self;
    const account = credit.take(peer, scope, lane, multicast, own || mode !== Mode.unreliable, cost);
    const diverted = this.#readers.get(scope);
    if (diverted) return diverted.receive(reader, account);
    if (route) {
      if (seams.router.throttled) account.withheld = true;
      // What is only for another site is multicast so that every gateway has it.
      if (route.reach !== RouteKind.everywhere) return credit.consume(account, cost);
    }
    if (lane === Lane.replies) {
      credit.consume(account, cost);
      while (reader.next()) seams.requester?.receive(peer, reader);
      return;
    }
    if (!account.owed && account.unconsumed > limits.windowBytes + cost) {
      meter.dropped("unreliable-overflow");
      return credit.consume(account, cost);
    }
    const queue = inbox.queues.get(scope);
    const total = mode === Mode.total;
    const discarded = own && multicast && discardOwn && scope === ROOT_SCOPE;
    if (total) queue?.state.updateArrived();
    const unordered = !total && mode !== Mode.fifo;
    this.deliver(queue, reader, account, { placedBy, total, unordered, discarded, loan });
  }
}

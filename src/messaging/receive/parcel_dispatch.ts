/** Hands the messages of one parcel to their handlers, over as many turns as that takes. */
import { type Failure, MessageError } from "../../api/errors.ts";
import type { Member } from "../../api/member.ts";
import type { Message, ReplyOptions } from "../../api/message.ts";
import type { Clock } from "../../base/adapter.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { decodeExtras } from "../../wire/extras.ts";
import { costOf, type Extras, isEvent, MessageKind, type MessageRecord } from "../../wire/message.ts";
import type { ParcelReader } from "../../wire/parcel.ts";
import type { ConnectionState } from "../connection_state.ts";
import { droppedByLayer } from "../errors.ts";
import { failureOf, notHandled } from "../failure.ts";
import type { HandlerActivity } from "../handler_activity.ts";
import type { Meter } from "../meter.ts";
import type { Peer, Roster } from "../roster.ts";
import type { Update } from "../scope_state.ts";
import { type Holdable, PendingConsumers } from "../scopes/pending_consumers.ts";
import type { Carriage, MessageType, ScopeRegistry } from "../scopes/registry.ts";
import type { Seams } from "../seams.ts";
import type { Sender } from "../send/sender.ts";
import type { Account, CreditReturn } from "./credit_return.ts";
import type { Loan } from "./loan.ts";
import { type Provenance, ReceivedMessage } from "./received_message.ts";

/** The most messages between two looks at the clock. */
const LONGEST_STRIDE = 64;
/** Longer batches save nothing more, and outlive the cache and the young generation. */
const LONGEST_BATCH = 128;

/** What the parcel's bytes do not say about it. */
export interface DispatchOptions {
  readonly placedBy?: string;
  readonly total?: boolean;
  /** It may overtake, or be lost. */
  readonly unordered?: boolean;
  /** This member's own multicast, which `discardOwn` keeps from its handlers. */
  readonly discarded?: boolean;
  /** Present if the parcel's bytes are the pool's. The dispatch ends it. */
  readonly loan?: Loan;
  /** For a parcel from another site: its origin, and what it cost the gateway whose account it is on. */
  readonly relayed?: { readonly peer: Peer; readonly multicast: boolean; readonly cost: number };
}

export interface DispatchParts {
  readonly clock: Clock;
  readonly meter: Meter;
  readonly roster: Pick<Roster, "self">;
  readonly handlers: HandlerActivity;
  readonly connection: Pick<ConnectionState, "stopped" | "guard">;
  readonly credit: Pick<CreditReturn, "consume">;
  readonly sender: Pick<Sender, "reply">;
  readonly seams: Pick<Seams, "layers" | "responder" | "interests">;
}

export class ParcelDispatch implements Provenance, Holdable {
  readonly from: Member;
  readonly to: Member | undefined;
  /** Goes with its receipts. Only those that agree in this count towards one quorum. */
  placedBy: string | undefined;
  /** Present for a multicast. */
  readonly update: Update | undefined;
  readonly discarded: boolean;
  /** How many of its messages have been read. */
  count = 0;
  readonly #parts: DispatchParts;
  readonly #registry: ScopeRegistry;
  readonly #reader: ParcelReader;
  readonly #account: Account;
  readonly #peer: Peer;
  readonly #carriage: Carriage;
  /** Whether its messages with a topic are the copies for other sites. Subscribers here get theirs by unicast. */
  readonly #outbound: boolean;
  /** The credit that each unit of the messages' own cost stands for. */
  readonly #rate: number;
  readonly #loan: Loan | undefined;
  /** The part of the parcel's cost that has been neither consumed nor left to pending consumers. */
  #unassigned: number;
  /** The run: the messages that are being offered together. Only `onBatch` makes it longer than one. */
  #runCost = 0;
  #runConsumers: PendingConsumers | undefined;
  #runReceipt: number | undefined;
  /** How many consumers the message that wants a receipt was offered to. */
  #runOffers = 0;
  #batch: Message[] | undefined;
  #type: string | undefined;
  #messageType: MessageType | undefined;
  /** Whether `#messageType` is known, with no layers before it. */
  #plain = false;
  /** What the messages cost whose handlers finished at once. */
  #finishedCost = 0;
  /** How many messages of this stride were for topics of others. */
  #passedOver = 0;

  constructor(
    parts: DispatchParts,
    registry: ScopeRegistry,
    reader: ParcelReader,
    account: Account,
    { placedBy, total = false, unordered = false, discarded = false, loan, relayed }: DispatchOptions,
  ) {
    const { peer, multicast } = relayed ?? account;
    this.from = peer.member;
    this.#peer = peer;
    this.to = multicast ? undefined : parts.roster.self;
    this.#carriage = multicast ? "multicast" : unordered ? "unordered-unicast" : "unicast";
    this.#parts = parts;
    this.#registry = registry;
    this.#reader = reader;
    this.#account = account;
    this.#loan = loan;
    this.placedBy = placedBy;
    // What is relayed comes in the order of the gateway that multicast it.
    this.update = multicast ? { placedBy, sender: account.peer.member.id, total, last: 0, isFence: false } : undefined;
    this.discarded = discarded;
    this.#outbound = multicast && !total && !relayed;
    this.#unassigned = relayed?.cost ?? reader.cost;
    this.#rate = relayed ? relayed.cost / Math.max(reader.cost, 1) : 1;
  }

  /** That of the message that was read last. */
  get number(): number {
    return this.#reader.number;
  }

  get isFence(): boolean {
    return this.count === 1 && this.#reader.kind === MessageKind.fence;
  }

  /** Dispatches until the parcel ends, and then returns true, or until its scope closes or the clock passes `deadline`. */
  run(deadline: number): boolean {
    const { clock, meter } = this.#parts;
    let more = true;
    for (let stride = 1; more; stride = Math.min(2 * stride, LONGEST_STRIDE)) {
      let count = 0;
      for (; count < stride && !this.#registry.closed && (more = this.#next()); count++) {
        if (this.#continues()) this.#dispatchPlain();
        else this.#dispatch();
      }
      meter.received.messages += count - this.#passedOver;
      this.#passedOver = 0;
      this.count += count;
      if (more && (this.#registry.closed || clock.now() >= deadline)) break;
    }
    this.#endRun();
    this.#consume(more ? this.#creditFor(this.#finishedCost) : this.#unassigned);
    if (!more) this.#loan?.end();
    return !more;
  }

  /** Gives the parcel's credit back undelivered. Senders that wait for an answer get `failure`, or else success. */
  skip(failure?: (kind: MessageKind) => Failure): void {
    const reader = this.#reader;
    const { responder } = this.#parts.seams;
    for (; this.#next(); this.count++) {
      if (reader.kind === MessageKind.topicEvent && this.#outbound) continue;
      const { kind } = reader;
      if (kind === MessageKind.request || kind === MessageKind.fence || (isEvent(kind) && this.#wantsAck())) {
        responder?.answer(this.#peer, reader.number, failure?.(reader.kind), this.placedBy);
      }
    }
    this.#consume(this.#unassigned);
    this.#loan?.end();
  }

  reply(replyTo: string, type: string, data: unknown, options?: ReplyOptions): Promise<void> {
    return this.#parts.sender.reply(this.#registry, this.from, replyTo, type, data, options);
  }

  hold(): PendingConsumers {
    return (this.#runConsumers ??= new PendingConsumers()).share();
  }

  asHandler(run: () => void): void {
    this.#parts.handlers.run(run);
  }

  #next(): boolean {
    if (this.#parts.connection.stopped) return false;
    try {
      return this.#reader.next();
    } catch (error) {
      this.#reject(error, undefined);
      return false;
    }
  }

  /** Whether the current message is like the last one, and asks for nothing but its handlers. Nearly all are. */
  #continues(): boolean {
    const { kind, type, extras } = this.#reader;
    return this.#plain && kind === MessageKind.event && type === this.#type && extras === undefined &&
      !this.#messageType!.shared;
  }

  #dispatchPlain(): void {
    let data: unknown;
    this.#loan?.prepare(this.#messageType!, this.#registry);
    try {
      data = this.#messageType!.format.decode(this.#reader);
    } catch (error) {
      return this.#reject(error, undefined);
    }
    this.#offer(data, undefined);
  }

  #dispatch(): void {
    const reader = this.#reader;
    const hasTopic = reader.kind === MessageKind.topicEvent;
    if (hasTopic && this.#outbound) return this.#passOver();
    if (reader.type !== this.#type || !isEvent(reader.kind)) {
      this.#endRun();
      this.#type = reader.type;
      this.#messageType = undefined;
      this.#plain = false;
    }
    if (reader.kind === MessageKind.fence) {
      return this.#parts.seams.responder?.answer(this.#peer, reader.number, undefined, this.placedBy);
    }
    let extras: Extras | undefined;
    let data: unknown;
    try {
      if (reader.extras) extras = decodeExtras(reader.extras);
      if ((hasTopic || extras?.topic) && !this.#subscribes(extras)) return this.#passOver(extras);
      let record: MessageRecord = reader;
      const { layers } = this.#parts.seams;
      if (layers || !isEvent(reader.kind)) this.#loan?.copy();
      if (layers) {
        const raised = layers.up(reader, extras, this.#registry.name, this.from, reader.type);
        if (!raised) return this.#drop(extras);
        ({ record, extras } = raised);
      }
      if (!isEvent(reader.kind)) return this.#dispatchCall(record, extras);
      // A type without an entry of its own gets one when a handler subscribes to it.
      if (!this.#messageType || (this.#messageType.shared && !this.#batch)) {
        this.#messageType = this.#registry.findMessageType(reader.type);
      }
      if (!this.#messageType) throw new MusterError("unknown-type", `There is no such type here: add it to "messages"`);
      this.#plain = !layers;
      this.#loan?.prepare(this.#messageType, this.#registry);
      data = this.#messageType.format.decode(record);
    } catch (error) {
      return this.#reject(error, extras);
    }
    if (extras?.ack) this.#acknowledge(extras.ack);
    this.#offer(data, extras);
  }

  #subscribes(extras: Extras | undefined): boolean {
    if (extras?.topic === undefined) throw new MusterError("invalid-data", "The message's topic is missing");
    return this.#parts.seams.interests?.covers(this.#registry, extras.topic) ?? false;
  }

  /** Leaves out a topic's message that is not for this member. Its cost is given back with the rest of the parcel's. */
  #passOver(extras?: Extras): void {
    this.#passedOver++;
    if (extras?.ack) this.#parts.seams.responder?.decline(this.#peer, this.#reader.number, this.placedBy);
  }

  /** Answers the current message now, or sees to it that it is answered when its consumers have finished. */
  #acknowledge(ack: NonNullable<Extras["ack"]>): void {
    const { number } = this.#reader;
    const { each, batch, subscribed } = this.#messageType!;
    const offers = each.length + batch.length + this.#registry.streams.length;
    if (ack === "handled" && (offers > 0 || !subscribed)) {
      this.#runReceipt = number;
      this.#runOffers = offers;
      return;
    }
    const failure = ack === "handled" ? notHandled("no") : undefined;
    this.#parts.seams.responder?.answer(this.#peer, number, failure, this.placedBy);
  }

  #offer(data: unknown, extras: Extras | undefined): void {
    const reader = this.#reader;
    const message = new ReceivedMessage(this, reader.type, reader.number, data, extras);
    const { each, batch } = this.#messageType!;
    const { streams, taps } = this.#registry;
    for (let i = 0; i < taps.length; i++) taps[i](message, this.#carriage);
    this.#runCost += costOf(reader);
    for (let i = 0; i < each.length; i++) each[i].deliver(message, this);
    for (let i = 0; i < streams.length; i++) streams[i].push({ kind: "message", message }, this);
    const grows = batch.length > 0 && (this.#batch ??= []).push(message) < LONGEST_BATCH;
    if (!grows || this.#runReceipt !== undefined) this.#endRun();
  }

  #dispatchCall(record: MessageRecord, extras: Extras | undefined): void {
    const { responder } = this.#parts.seams;
    const peer = this.#peer;
    const reader = this.#reader;
    this.#runCost = costOf(reader);
    if (reader.kind === MessageKind.request) responder?.serve(this.#registry, peer, record, extras, this);
    else if (reader.kind === MessageKind.cancel) responder?.cancel(peer, reader.number);
    this.#endRun();
  }

  #endRun(): void {
    if (this.#batch) this.#offerBatch(this.#batch);
    if (this.#runConsumers || this.#runReceipt !== undefined) this.#settleLater(this.#creditFor(this.#runCost));
    else this.#finishedCost += this.#runCost;
    this.#runCost = 0;
  }

  #offerBatch(batch: Message[]): void {
    this.#batch = undefined;
    this.#loan?.prepareBatch(batch, this.#messageType!.batch);
    for (const subscription of this.#messageType!.batch) subscription.deliver(batch.slice(), this);
  }

  #creditFor(cost: number): number {
    return Math.min(Math.ceil(cost * this.#rate), this.#unassigned);
  }

  #settleLater(cost: number): void {
    const { credit, handlers, connection, seams: { responder } } = this.#parts;
    this.#unassigned -= cost;
    const consumers = this.#runConsumers ?? new PendingConsumers();
    const [receipt, offers] = [this.#runReceipt, this.#runOffers];
    this.#runConsumers = this.#runReceipt = undefined;
    const giveBack = this.#loan?.extend();
    handlers.started();
    consumers.seal(({ failure, abandoned }) =>
      connection.guard(() => {
        handlers.finished();
        giveBack?.();
        if (receipt !== undefined) {
          const missed = abandoned > 0 ? notHandled(abandoned < offers ? "maybe" : "no") : undefined;
          responder?.answer(this.#peer, receipt, failure ? failureOf(failure.thrown) : missed, this.placedBy);
        }
        credit.consume(this.#account, cost);
      })
    );
  }

  #consume(cost: number): void {
    this.#unassigned -= cost;
    this.#finishedCost = 0;
    if (cost > 0) this.#parts.credit.consume(this.#account, cost);
  }

  #wantsAck(): boolean {
    try {
      return this.#reader.extras !== undefined && decodeExtras(this.#reader.extras).ack !== undefined;
    } catch {
      return false;
    }
  }

  /** Tells a sender that waits that a layer dropped its message. Its cost is given back with the rest of the parcel's. */
  #drop(extras: Extras | undefined): void {
    const { number, kind } = this.#reader;
    if (!extras?.ack && kind !== MessageKind.request) return;
    const { code, message: reason } = droppedByLayer();
    this.#parts.seams.responder?.answer(this.#peer, number, { code, reason, delivered: "no" }, this.placedBy);
  }

  /** Raises `invalid` for the current message. Its cost is given back with the rest of the parcel's. */
  #reject(cause: unknown, extras: Extras | undefined): void {
    const { from } = this;
    const { type, number, kind } = this.#reader;
    const code = cause instanceof MusterError ? cause.code : "invalid-data";
    const reason = reasonOf(cause);
    this.#endRun();
    this.#parts.meter.dropped(code === "unknown-type" ? code : "invalid");
    if (extras?.ack || kind === MessageKind.request) {
      this.#parts.seams.responder?.answer(this.#peer, number, { code, reason, delivered: "no" });
    }
    const message = `Skipped "${type.slice(0, 255)}" from ${from.name}. ${reason}`;
    const error = new MessageError(code, message, { from, type, delivered: "no", cause });
    this.#registry.raise({ kind: "invalid", error });
  }
}

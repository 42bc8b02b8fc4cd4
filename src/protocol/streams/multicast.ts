/**
 * The multicasts of one epoch: one stream from each member, this one included.
 *
 * Once frozen it still stores what arrives but reads none of it, so that what it has delivered never passes what it
 * has reported, and any cut that covers its report can end the epoch.
 */
import { invariant } from "../../base/invariant.ts";
import { isMajority } from "../../base/majority.ts";
import type { Queue } from "../../base/queue.ts";
import type { Ballot } from "../../wire/ballot.ts";
import { type Bundle, Mode } from "../../wire/bundle.ts";
import type { Contact, EpochSide, Repair, StatusMessage } from "../../wire/control.ts";
import type { Context, Parcel } from "../common/context.ts";
import type { Epoch } from "../common/epoch.ts";
import { DeliveryOrder } from "./delivery_order.ts";
import { InboundStream } from "./inbound_stream.ts";
import { OutboundStream } from "./outbound_stream.ts";
import { answerRepair } from "./repair.ts";

const SEQUENCER = 0;

export class Multicast {
  frozen = false;
  readonly #context: Context;
  readonly #epoch: Epoch;
  /** Whether a place in the total order is delivered only once a quorum holds it. */
  readonly #needsQuorum: boolean;
  /**
   * By rank: whether that member and the sequencer are a quorum, as any two of three are. The sequencer holds what it has
   * placed, so such a member knows that all it holds is safe, and need not wait to be told.
   */
  readonly #pairs: readonly boolean[];
  readonly #rank: number;
  readonly #others: readonly string[];
  readonly #outbound: OutboundStream;
  readonly #streams: InboundStream[];
  readonly #order: DeliveryOrder;
  /** By rank: how much of this member's stream each has acknowledged. */
  readonly #acked: number[];
  /** By rank, at the sequencer: how much of the total order each holds. */
  readonly #held: number[];
  /** At the sequencer: the senders of the `total` parcels that have no record yet. */
  #unordered: number[] = [];

  constructor(context: Context, outbox: Queue<Parcel>) {
    const { members, ranks, quorum, majority } = this.#epoch = context.epoch;
    this.#needsQuorum = quorum > 1 || majority !== undefined;
    this.#context = context;
    this.#rank = ranks.get(context.self.id)!;
    this.#others = members.filter((_, rank) => rank !== this.#rank).map((member) => member.address);
    this.#outbound = new OutboundStream(context, outbox);
    this.#streams = members.map((_, rank) => new InboundStream(context, rank !== this.#rank));
    this.#pairs = members.map((member, rank) => {
      const pair = [members[SEQUENCER], member];
      if (rank === SEQUENCER || pair.some(({ observer }) => observer)) return false;
      return majority ? isMajority(majority.voters, (id) => pair.some((it) => it.id === id)) : quorum === 2;
    });
    const safe = this.#needsQuorum && !this.#pairs[this.#rank] ? 0 : Infinity;
    this.#order = new DeliveryOrder(members.length, safe, (rank, parcel) => {
      this.#deliver(rank, parcel);
    });
    this.#acked = members.map((_, rank) => rank === this.#rank ? Infinity : 0);
    this.#held = members.map(() => 0);
  }

  /** Everything that this member sent has reached every member and has been delivered here. */
  get idle(): boolean {
    return this.#outbound.idle && !this.#order.isWaiting(this.#rank);
  }

  get unackedBytes(): number {
    return this.#outbound.unackedBytes;
  }

  get heldBytes(): number {
    return this.#streams.reduce((sum, stream) => sum + stream.heldBytes, this.#order.waitingBytes);
  }

  get positions(): number[] {
    return this.#streams.map((stream) => stream.received);
  }

  get safe(): number {
    return this.#order.safe;
  }

  /** Whether the member of this rank has yet to acknowledge something. */
  awaits(rank: number): boolean {
    return !this.frozen && this.#acked[rank] < this.#outbound.last;
  }

  /** Whether bundles of the member of this rank are kept, in case another member lacks them. */
  holdsFrom(rank: number): boolean {
    return this.#streams[rank].heldBytes > 0;
  }

  /** Whether a `total` parcel is held here but not yet known to be safe. */
  get awaitsQuorum(): boolean {
    return !this.frozen && this.#order.safe < this.#order.held;
  }

  /** The `multicast` field of a status for the member of this rank. */
  progressFor(rank: number): number[] {
    return [this.#streams[rank].processed, this.#outbound.last, this.#outbound.stable];
  }

  /** The `order` field of a status for the member of this rank. */
  orderFor(rank: number): number | undefined {
    if (!this.#needsQuorum) return undefined;
    if (this.#rank === SEQUENCER) return this.#order.safe;
    return rank === SEQUENCER ? this.#order.held : undefined;
  }

  /** How much of `orderFor` that member is waiting to hear. The rest can ride on a status that is due anyway. */
  awaitedOrderFor(rank: number): number {
    if (!this.#needsQuorum) return 0;
    if (this.#rank === SEQUENCER) {
      // One of the first release waits to be told in any case.
      return this.#pairs[rank] && this.#epoch.members[rank].revision !== undefined ? 0 : this.#order.safe;
    }
    if (rank !== SEQUENCER) return 0;
    // A sender that is a quorum with the sequencer makes its own parcels safe.
    const isAwaited = (sender: number): boolean => sender === this.#rank || !this.#pairs[sender];
    return this.#order.heldThrough.reduce((most, held, sender) => held > most && isAwaited(sender) ? held : most, 0);
  }

  receive(rank: number, bundle: Bundle): void {
    const stream = this.#streams[rank];
    if (bundle.mode === Mode.unreliable) {
      if (!this.frozen && stream.admitsUnreliable(bundle.number)) this.#deliverCopy(rank, bundle);
      return;
    }
    if (!stream.add(bundle) || this.frozen) return;
    if (stream.overtakes(bundle)) this.#deliverCopy(rank, bundle);
    this.#process(rank);
    stream.prune(bundle.stable);
  }

  receiveStatus(rank: number, { multicast: [acked, last, stable], order }: StatusMessage): void {
    this.#acked[rank] = Math.max(this.#acked[rank], Math.min(acked, this.#outbound.last));
    this.#streams[rank].expect(last);
    this.#streams[rank].prune(stable);
    if (order === undefined || this.frozen) return;
    if (rank === SEQUENCER) this.#order.allow(order);
    else this.#held[rank] = Math.max(this.#held[rank], order);
  }

  receiveRepair(from: Contact, request: Repair): void {
    const rank = this.#epoch.ranks.get(request.source!);
    if (rank === undefined) return;
    if (rank === this.#rank) this.#outbound.noteLoss(request.ranges[0][0]);
    answerRepair(this.#context, from, request, this.#streams[rank]);
  }

  /** Sends what the window allows, and asks for what is missing. */
  poll(): void {
    if (this.frozen) return;
    this.#settle();
    for (let bundle; (bundle = this.#outbound.next());) {
      this.#send(bundle);
      if (this.#others.length === 0) this.#settle();
    }
    if (this.#rank === SEQUENCER) this.#sequence();
    this.#settle();
    const { members } = this.#epoch;
    for (let rank = 0; rank < members.length; rank++) this.#requestGaps(rank, members[rank]);
  }

  /** The gaps are from now on asked of the holders that a cut names. */
  startFetching(): void {
    for (const stream of this.#streams) stream.forgetRequests();
  }

  /** Asks the holders for what this member lacks of the cut. True when it lacks nothing. */
  fetch(side: EpochSide): boolean {
    const { members, ranks } = this.#epoch;
    side.positions.forEach((position, rank) => {
      this.#requestGaps(rank, members[ranks.get(side.members[side.holders[rank]])!], position);
    });
    return this.#holdsAll(side);
  }

  /** Delivers up to the cut, and nothing past it. A parcel that the cut splits is dropped by all. */
  finish(side: EpochSide, ballot: Ballot): void {
    invariant(this.frozen && this.#holdsAll(side), "an epoch ends only for a frozen member that holds all of the cut");
    this.#order.limit(side.safe ?? Infinity);
    side.positions.forEach((position, rank) => this.#process(rank, position));
    for (const parcel of this.#order.takeLeftovers()) {
      if (parcel.mode !== Mode.total) this.#deliver(parcel.rank, parcel);
      else if (side.safe === undefined) this.#deliver(parcel.rank, parcel, ballot);
      else if (parcel.rank === this.#rank) this.#context.emit({ kind: "refused", bytes: parcel.bytes, sent: true });
    }
  }

  #holdsAll({ positions }: EpochSide): boolean {
    return positions.every((position, rank) => this.#streams[rank].received >= position);
  }

  #send(bundle: Bundle): void {
    invariant(!this.frozen, "a member multicasts nothing past what it has reported");
    invariant(bundle.mode !== Mode.total || this.#epoch.primary, "a `total` parcel is sent only in a primary view");
    this.#context.transmit(this.#others, bundle.frame);
    this.receive(this.#rank, bundle);
  }

  #settle(): void {
    if (this.#outbound.stable === this.#outbound.last) return;
    this.#outbound.acknowledge(Math.min(...this.#acked));
    this.#streams[this.#rank].prune(this.#outbound.stable);
  }

  #process(rank: number, limit?: number): void {
    const stream = this.#streams[rank];
    for (let bundle; (bundle = stream.next(limit));) {
      // Records are read on receipt: in delivery order they would queue behind the parcel that they place.
      if (bundle.mode === Mode.order) {
        if (rank === SEQUENCER) this.#order.addRecords(bundle.content);
        continue;
      }
      const bytes = stream.assemble(bundle);
      if (!bytes) continue;
      if (bundle.mode === Mode.total && this.#rank === SEQUENCER) this.#unordered.push(rank);
      this.#order.addParcel(rank, { mode: bundle.mode, bytes });
    }
  }

  #sequence(): void {
    const { bundleBytes } = this.#context;
    while (this.#unordered.length > 0) {
      this.#send(this.#outbound.append(Mode.order, Uint8Array.from(this.#unordered.splice(0, bundleBytes))));
    }
    if (!this.awaitsQuorum) return;
    const { members, ranks, quorum, majority } = this.#epoch;
    this.#held[SEQUENCER] = this.#order.held;
    const held = this.#held.filter((_, rank) => !members[rank].observer).sort((a, b) => b - a);
    const isSafe = (place: number): boolean =>
      isMajority(majority!.voters, (id) => ranks.has(id) && this.#held[ranks.get(id)!] >= place);
    this.#order.allow((majority ? held.find(isSafe) : held[quorum - 1]) ?? 0);
  }

  #requestGaps(rank: number, holder: Contact, limit?: number): void {
    const ranges = this.#streams[rank].gapsDue(limit);
    if (!ranges) return;
    const { ballot, members } = this.#epoch;
    this.#context.send(holder, { type: "repair", stream: ballot, source: members[rank].id, ranges });
  }

  #deliverCopy(rank: number, { mode, content }: Bundle): void {
    this.#deliver(rank, { mode, bytes: content.slice() });
  }

  #deliver(rank: number, { mode, bytes }: Parcel, placedBy?: Ballot): void {
    this.#context.emit({ kind: "parcel", from: this.#epoch.members[rank].id, multicast: true, mode, bytes, placedBy });
  }
}

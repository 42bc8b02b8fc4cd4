/**
 * The protocol of one member, for one connection, as a synchronous state machine.
 *
 * Frames, commands and the time go in. Frames, events and the next deadline come out. It holds no promise, socket,
 * timer or randomness, so the same inputs always give the same run. Call `poll` after any input and at its deadline.
 */
import type { Presence } from "../base/address.ts";
import type { FramePool } from "../base/frame_pool.ts";
import { invariant } from "../base/invariant.ts";
import { type Ballot, isFresh } from "../wire/ballot.ts";
import { decodeBundle, type Mode } from "../wire/bundle.ts";
import { type Control, decodeControl } from "../wire/control.ts";
import { FRAME_HEADER_BYTES, FrameKind, kindOf, senderOf } from "../wire/frame.ts";
import {
  Context,
  type CoreMeter,
  type CoreSettings,
  type Parcel,
  type Silence,
  type Transmission,
} from "./common/context.ts";
import { type Epoch, makeEpoch } from "./common/epoch.ts";
import type { CoreEvent, ViewEvent } from "./common/events.ts";
import { FailureDetector } from "./detection/failure_detector.ts";
import { Neighbours } from "./detection/neighbours.ts";
import { Departure } from "./membership/departure.ts";
import { Membership } from "./membership/membership.ts";
import type { CutSide, NoteSource } from "./membership/participant.ts";
import { CounterBound, counterIn, isPlausible } from "./membership/plausibility.ts";
import type { VoterStatus } from "./membership/voting_memory.ts";
import { type StatusExtras, Traffic, type TrafficDepths } from "./streams/traffic.ts";

/** While nothing but bundles comes and goes, the membership is looked at no more often than this. */
const CALM_MS = 16;
const NONE: readonly never[] = [];

export class Core {
  readonly #context: Context;
  readonly #traffic: Traffic;
  readonly #detector: FailureDetector;
  readonly #neighbours: Neighbours;
  readonly #membership: Membership;
  readonly #counterBound = new CounterBound();
  #departure: Departure | undefined;
  #probeAt = 0;
  #announceAt = 0;
  #accused = false;
  #statusExtras: StatusExtras = {};
  /** Until when polls may pass over the membership. Any input but a bundle ends that. */
  #calmUntil = 0;

  constructor(settings: CoreSettings, meter: CoreMeter, now: number, pool: FramePool) {
    const context = this.#context = new Context(settings, meter, now, pool);
    const traffic = this.#traffic = new Traffic(context);
    const detector = this.#detector = new FailureDetector(context);
    const neighbours = this.#neighbours = new Neighbours(context);
    this.#membership = new Membership(context, { traffic, detector, neighbours }, (cutSide) => this.#install(cutSide));
  }

  /** The current epoch's ballot. */
  get ballot(): Ballot {
    return this.#context.ballot;
  }

  /** The most content that one bundle carries. Larger parcels are split. */
  get bundleBytes(): number {
    return this.#context.bundleBytes;
  }

  /** Whether everything has arrived that this member sent before `windDown`. */
  get idle(): boolean {
    return this.#traffic.idle;
  }

  /** Whether the goodbye has been heard, or has been said for long enough. */
  get departed(): boolean {
    return this.#departure?.done ?? false;
  }

  get depths(): TrafficDepths {
    return this.#traffic.depths;
  }

  /** Whether a parcel may be given to `send` in a buffer of the pool, behind `BUNDLE_OVERHEAD_BYTES` of room. */
  pools(mode: Mode, parcelBytes: number): boolean {
    return this.#context.pools(mode, parcelBytes);
  }

  /** Queues a parcel for one member, or with no `to` for the group. The caller bounds how much it queues. */
  send(to: string | undefined, parcel: Parcel): void {
    this.#traffic.send(to, parcel);
  }

  /** Whether parcels for a member still wait to be sent. */
  isBacklogged(to: string): boolean {
    return this.#traffic.isBacklogged(to);
  }

  /** Whether `address` is probed only for a member that was lost there long ago, so that a failure is no news. */
  isLongLost(address: string): boolean {
    return this.#neighbours.book.isLongLost(address);
  }

  /** Replaces the addresses that discovery suggests. No group is founded before they have once been `complete`. */
  suggest(addresses: readonly string[], complete: boolean, now: number): void {
    this.#advance(now);
    this.#calmUntil = 0;
    this.#neighbours.book.suggest(addresses);
    if (complete) this.#neighbours.founding.searched();
  }

  /** Takes in what the transport has seen of an address, short of an answer. */
  sense(address: string, presence: Presence): void {
    const { book, founding } = this.#neighbours;
    this.#calmUntil = 0;
    book.sense(address, presence);
    if (presence !== "unknown") return;
    book.retry(address);
    founding.restartWait();
  }

  /** Sets what this member tells all others at the end of `epoch`. No view change completes without it. */
  setNote(epoch: Ballot, note: NoteSource): void {
    this.#calmUntil = 0;
    this.#membership.participant.setNote(epoch, note);
  }

  /** Sets what this member's reports say of it under `quorum: "majority"`. */
  setVoterStatus(status: VoterStatus): void {
    this.#membership.participant.voting.status = status;
  }

  /** Asks for a new epoch, so that all members pass one common point. */
  requestCut(): void {
    this.#calmUntil = 0;
    this.#membership.request();
  }

  /** What is sent from now on only serves the others. It never ends while they are busy, so `idle` overlooks it. */
  windDown(): void {
    this.#traffic.windingDown = true;
  }

  /** Says goodbye. From now on the member takes part in nothing else. */
  leave(now: number): void {
    this.#advance(now);
    const { epoch, self } = this.#context;
    const { leader, ready } = this.#membership.participant;
    const known = [...epoch.members, ...ready?.cut.members ?? [], ...leader ? [leader] : []];
    const audience = new Map(known.filter(({ id }) => id !== self.id).map((contact) => [contact.id, contact]));
    this.#departure ??= new Departure(this.#context, [...audience.values()]);
  }

  /** Takes in a frame. One from the pool is retained for as long as it is needed. */
  receive(bytes: Uint8Array, now: number): void {
    this.#advance(now);
    const { meter, self, settings } = this.#context;
    const kind = kindOf(bytes);
    const sender = senderOf(bytes);
    if (kind === FrameKind.bundle) {
      const bundle = decodeBundle(bytes);
      if (!bundle) return meter.dropped("malformed");
      if (this.#departure) return;
      this.#membership.catchUp(bundle.epoch);
      // On an ordered link heartbeats queue behind bundles, which then stand in for them. Not so during a view change,
      // when holders pass on those of the dead.
      const firsthand = !settings.lossy && !this.#traffic.multicast.frozen && bundle.epoch === this.ballot;
      if (firsthand) this.#detector.heard(sender, bundle.epoch);
      this.#traffic.receiveBundle(sender, bundle);
    } else if (kind === FrameKind.control) {
      this.#calmUntil = 0;
      const control = decodeControl(bytes.subarray(FRAME_HEADER_BYTES));
      if (!control) return meter.dropped("malformed");
      if (control.to !== self.id && (control.to !== "" || control.type !== "hello")) return meter.dropped("stale");
      if (sender === self.id && control.type !== "hello") return meter.dropped("stale");
      const plausible = this.#counterBound.admits(counterIn(control)) &&
        isPlausible(this.#context.epoch, sender, control);
      if (plausible) return this.#receiveControl(sender, control);
      meter.dropped("implausible");
      // Two members that differ on what their epoch is can never end it together. Apart they can, and then they merge.
      if (control.type === "report" && control.epoch === this.ballot) this.#detector.condemn(sender, "unresponsive");
    } else meter.dropped("unknown-kind");
  }

  /** A connection to `address` broke. If its member is dead, the probe is refused. */
  broken(address: string, now: number): void {
    this.#advance(now);
    this.#context.noteTrouble();
    this.#calmUntil = 0;
    this.#neighbours.book.retry(address);
    this.#probeMemberAt(address);
  }

  /** Nothing listens at `address`. */
  refused(address: string, now: number): void {
    this.#advance(now);
    this.#departure?.settle((contact) => contact.address === address);
    if (this.#departure) return;
    this.#calmUntil = 0;
    this.#neighbours.book.refused(address);
    this.#detector.refused(address);
    this.#membership.lose((contact) => contact.address === address);
  }

  /** Does all that is due, and returns the time by which it must be called again. */
  poll(now: number): number {
    this.#advance(now);
    const context = this.#context;
    context.deadline = now + context.settings.heartbeatMs;
    if (this.#departure) {
      this.#departure.poll();
      return context.deadline;
    }
    const calm = !context.due(this.#calmUntil) && !this.#traffic.multicast.frozen;
    if (!calm) this.#review();
    this.#traffic.poll(this.#statusExtras, calm);
    return context.deadline;
  }

  takeTransmissions(): readonly Transmission[] {
    const { transmissions } = this.#context;
    if (transmissions.length === 0) return NONE;
    this.#context.transmissions = [];
    return transmissions;
  }

  takeSilences(): readonly Silence[] {
    const { silences } = this.#context;
    return silences.length === 0 ? NONE : silences.splice(0);
  }

  takeEvents(): readonly CoreEvent[] {
    const { events } = this.#context;
    if (events.length === 0) return NONE;
    this.#context.events = [];
    return events;
  }

  /** All of a poll but the traffic. */
  #review(): void {
    const context = this.#context;
    const { now, settings } = context;
    this.#reviewWatchList();
    while (this.#detector.poll()) {
      this.#accused = true;
      context.noteTrouble();
      this.#reviewWatchList();
    }
    this.#membership.poll();
    const { wantsRound } = this.#membership;
    if (wantsRound && !this.#statusExtras.wantsRound) this.#traffic.announce();
    // Many that fail together would otherwise each cost a status from everybody to everybody.
    if (this.#accused && context.due(this.#announceAt)) {
      this.#accused = false;
      this.#announceAt = now + settings.heartbeatMs / 4;
      this.#traffic.announce();
    }
    this.#statusExtras = { gossip: this.#detector.gossip(), wantsRound: wantsRound || undefined };
    this.#neighbours.poll();
    if (now >= this.#probeAt) {
      // A member that has moved on, or a new process at its address, ignores our heartbeats but answers a hello.
      for (const member of this.#detector.overdue()) this.#neighbours.probeMember(member);
      this.#probeAt = now + settings.heartbeatMs;
    }
    this.#calmUntil = Math.min(context.deadline, now + CALM_MS);
  }

  #reviewWatchList(): void {
    const { watchList } = this.#detector;
    if (!watchList) return;
    const traffic = this.#traffic;
    const needsRound = traffic.multicast.frozen || this.#membership.wantsRound;
    const dealings = { leader: this.#detector.leader, needsRound, waitsFor: (id: string) => traffic.waitsFor(id) };
    for (const id of watchList.review(dealings)) traffic.ask(id);
    traffic.limitHeartbeats((id) => watchList.informs(id));
  }

  #probeMemberAt(address: string): void {
    const member = this.#context.epoch.members.findLast((member) => member.address === address);
    if (member) this.#neighbours.probeMember(member);
  }

  #advance(now: number): void {
    const context = this.#context;
    const { heartbeatMs, suspectMs } = context.settings;
    // Polls are at most a heartbeat apart, so any time beyond that is time in which this member did not run.
    const lateMs = now - context.now - heartbeatMs;
    context.now = Math.max(context.now, now);
    if (lateMs < heartbeatMs / 2) return;
    this.#detector.excuse(lateMs);
    this.#membership.excuse(lateMs);
    this.#neighbours.founding.excuse(lateMs);
    if (lateMs < suspectMs / 2) return;
    context.emit({ kind: "stall", durationMs: lateMs });
    for (const member of context.epoch.members) if (member.id !== context.self.id) this.#neighbours.probeMember(member);
  }

  #receiveControl(from: string, control: Control): void {
    const context = this.#context;
    const { type } = control;
    if (type === "goodbye") {
      context.send({ id: from, address: control.address }, { type: "farewell", address: context.self.address });
    }
    if (type === "goodbye" || type === "farewell") this.#departure?.settle(({ id }) => id === from);
    if (this.#departure) return;
    context.counter = Math.max(context.counter, counterIn(control));
    this.#membership.catchUp(control.epoch);
    if (type === "install") this.#membership.catchUp(control.ballot);
    this.#detector.heard(from, control.epoch);
    if (type === "hello") {
      if (control.echo !== undefined) this.#detector.condemnAt(control.via, control.echo, from);
      else if (!context.epoch.ranks.has(from)) this.#probeMemberAt(control.address);
      this.#neighbours.receive(from, control);
      for (const id of this.#neighbours.regrouping.obstacles(control.epoch, control)) {
        this.#detector.condemn(id, "departed");
      }
    } else if (type === "goodbye") {
      this.#detector.condemn(from, "left");
      this.#neighbours.book.release({ id: from, address: control.address });
      this.#membership.lose(({ id }) => id === from);
    } else if (type === "repair") this.#traffic.receiveRepair(from, control);
    else {
      if (type === "status") {
        this.#traffic.receiveStatus(from, control);
        if (control.epoch === context.ballot) this.#detector.hearGossip(from, control.gossip);
      }
      this.#membership.receive(from, control);
    }
  }

  #install({ cut, side }: CutSide): void {
    const context = this.#context;
    const before = context.epoch;
    invariant(side.epoch === before.ballot && cut.ballot > before.ballot, "a cut ends this epoch and begins a later");
    this.#calmUntil = 0;
    const after = makeEpoch(cut.ballot, cut.view, cut.members, cut.voting);
    this.#membership.participant.voting.installed(cut, after);
    this.#traffic.multicast.finish(side, cut.ballot);
    for (const id of cut.failed) this.#detector.announce(id);
    // A member of our view that comes from another side had left us. Users see it go before they see it come back.
    const stayed = before.members.filter(({ id }) => side.members.includes(id));
    if (before.members.filter(({ id }) => after.ranks.has(id)).length > stayed.length) {
      const view = { id: `${cut.view.id}-${cut.sides.indexOf(side)}`, seq: cut.view.seq - 1, creator: stayed[0].id };
      const primary = side.safe === undefined;
      const interim = before.majority
        ? { ...before, view, members: stayed, primary }
        : makeEpoch(cut.ballot, view, stayed);
      context.emit(viewEvent(interim));
    }
    const groups = cut.sides.filter(({ epoch }) => !isFresh(epoch)).map(({ members }) => members);
    if (cut.view.id !== before.view.id) context.emit(viewEvent(after, groups.length > 1 ? groups : undefined));
    context.emit({ kind: "epoch", cut, majority: after.majority });
    context.epoch = after;
    this.#traffic.enter(side);
    for (const member of before.members.filter(({ id }) => !after.ranks.has(id))) {
      if (this.#detector.hasLeft(member.id)) this.#neighbours.book.release(member);
      else this.#neighbours.book.remember(member);
    }
    this.#detector.enter(side);
    this.#neighbours.enter();
    this.#membership.participant.enter();
  }
}

function viewEvent({ view, members, quorum, primary, majority }: Epoch, merged?: ViewEvent["merged"]): ViewEvent {
  return { kind: "view", label: view, members, merged, quorum, primary, majority };
}

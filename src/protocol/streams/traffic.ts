/** Everything that flows between the members of a view: the streams, and the statuses that acknowledge them. */
import { Queue } from "../../base/queue.ts";
import type { Ballot } from "../../wire/ballot.ts";
import { type Bundle, BundleFlag, Mode } from "../../wire/bundle.ts";
import type { Control, EpochSide, MemberInfo, Repair, StatusMessage } from "../../wire/control.ts";
import type { Context, Parcel } from "../common/context.ts";
import { Retry } from "../common/retry.ts";
import { Multicast } from "./multicast.ts";
import { Unicast } from "./unicast.ts";

/**
 * Over TCP an acknowledgement of unicasts only frees memory, and each holds up a call. So while they keep coming it is put
 * off, for up to this long.
 */
const LONGEST_ACK_DELAY_MS = 125;

interface PeerTraffic {
  readonly info: MemberInfo;
  readonly unicast: Unicast;
  /** Asks for a status while something is unacknowledged, which also uncovers a lost last bundle. */
  readonly probe: Retry;
  rank: number;
  /** When it is owed a status for a cause, and when for a heartbeat, if it gets those. */
  statusAt: number;
  heartbeatAt: number;
  /** When its unicasts are acknowledged unless more come, and by when even then. */
  ackAt: number;
  ackBy: number;
  getsHeartbeats: boolean;
  /** Its next status asks for one in return. */
  asking: boolean;
  echo: number | undefined;
  /** The `order` field as last sent. */
  order: number;
  /** The sum of its acknowledgements, to tell progress by. */
  acked: number;
}

/** What the membership adds to every status. */
export type StatusExtras = Pick<StatusMessage, "gossip" | "wantsRound">;

/** Bytes held by the streams. All are zero in a quiet group. */
export interface TrafficDepths {
  readonly unackedBytes: number;
  readonly heldBytes: number;
}

export class Traffic {
  multicast: Multicast;
  windingDown = false;
  readonly #context: Context;
  /** Multicasts that have no number yet. They wait here through a view change. */
  readonly #outbox = new Queue<Parcel>();
  readonly #peers = new Map<string, PeerTraffic>();
  /** Since the last poll: the peers whose unicast streams have had work, and whether the multicast streams have. */
  readonly #active: PeerTraffic[] = [];
  #multicasting = false;
  /** No stream has anything to do before this, unless it is given work. */
  #dueAt = 0;

  constructor(context: Context) {
    this.#context = context;
    this.multicast = new Multicast(context, this.#outbox);
    this.multicast.frozen = true;
  }

  /** Whether everything sent has arrived. */
  get idle(): boolean {
    return this.multicast.idle && [...this.#peers.values()].every((peer) => peer.unicast.idle);
  }

  get depths(): TrafficDepths {
    let { unackedBytes, heldBytes } = this.multicast;
    for (const { unicast } of this.#peers.values()) {
      unackedBytes += unicast.unackedBytes;
      heldBytes += unicast.heldBytes;
    }
    return { unackedBytes, heldBytes };
  }

  /** An unreliable parcel must fit in one bundle. */
  send(to: string | undefined, parcel: Parcel): void {
    const context = this.#context;
    if (this.windingDown) parcel = { ...parcel, dispensable: true };
    if (to === context.self.id) context.emit({ kind: "parcel", from: to, multicast: false, ...parcel });
    else if (to !== undefined) {
      const peer = this.#peers.get(to);
      if (!peer) return;
      peer.unicast.outbox.push(parcel);
      this.#active.push(peer);
    } else if (parcel.mode === Mode.total && !context.epoch.primary) this.#refuse(parcel);
    else {
      this.#outbox.push(parcel);
      this.#multicasting = true;
    }
  }

  /** Whether unicasts to a member wait for the window. */
  isBacklogged(to: string): boolean {
    return (this.#peers.get(to)?.unicast.outbox.length ?? 0) > 0;
  }

  /** Starts the context's new epoch. Unicast streams go on only with the members of `side`. */
  enter(side: EpochSide): void {
    const context = this.#context;
    const stayed = new Set(side.members);
    for (const id of this.#peers.keys()) if (!stayed.has(id)) this.#peers.delete(id);
    context.epoch.members.forEach((info, rank) => {
      if (info.id === context.self.id) return;
      const unicast = this.#peers.get(info.id)?.unicast ?? new Unicast(context, info);
      // A newcomer hears of this epoch at once, in case the leader dies before it has told that side to install.
      const statusAt = stayed.has(info.id) ? Infinity : context.now;
      const timing = {
        statusAt,
        ackAt: Infinity,
        ackBy: Infinity,
        heartbeatAt: context.now + context.settings.heartbeatMs,
        getsHeartbeats: true,
        asking: false,
      };
      const probe = new Retry(context);
      this.#peers.set(info.id, { info, unicast, probe, rank, ...timing, echo: undefined, order: 0, acked: 0 });
    });
    this.multicast = new Multicast(context, this.#outbox);
    if (context.epoch.primary) return;
    for (const parcel of this.#outbox.extract(({ mode }) => mode === Mode.total)) this.#refuse(parcel);
  }

  receiveBundle(from: string, bundle: Bundle): void {
    const context = this.#context;
    const peer = this.#peers.get(from);
    if (!peer) return context.meter.dropped("stale");
    if (!bundle.to && bundle.epoch === context.ballot) {
      this.multicast.receive(peer.rank, bundle);
      this.#multicasting = true;
    } else if (bundle.to?.id === context.self.id && bundle.to.session === peer.unicast.session) {
      peer.unicast.receive(bundle);
      this.#active.push(peer);
    } else return context.meter.dropped("stale");
    if (bundle.mode === Mode.unreliable) return;
    const delayMs = bundle.flags & BundleFlag.ackNow ? 0 : context.ackDelayMs;
    if (delayMs > 0 && bundle.to && !context.settings.lossy) {
      peer.ackBy = Math.min(peer.ackBy, context.now + Math.min(LONGEST_ACK_DELAY_MS, context.retryMs / 2));
      peer.ackAt = Math.min(peer.ackBy, context.now + delayMs);
    } else peer.statusAt = Math.min(peer.statusAt, context.now + delayMs);
  }

  receiveStatus(from: string, status: StatusMessage & { readonly epoch: Ballot }): void {
    const context = this.#context;
    const peer = this.#peers.get(from);
    if (peer?.unicast.session !== status.session) return;
    peer.unicast.receiveStatus(status);
    if (status.echo !== undefined) context.measure(status.echo);
    if (status.sentAt !== undefined) {
      peer.echo = status.sentAt;
      peer.statusAt = context.now;
    }
    if (status.epoch !== context.ballot) return;
    this.multicast.receiveStatus(peer.rank, status);
    const acked = status.multicast[0] + status.unicast[0] + (status.order ?? 0);
    if (acked > peer.acked) peer.probe.reset();
    peer.acked = Math.max(peer.acked, acked);
  }

  receiveRepair(from: string, request: Repair & Control): void {
    const peer = this.#peers.get(from);
    if (!peer) return;
    if (request.source === undefined) {
      if (request.stream === peer.unicast.session) peer.unicast.receiveRepair(request);
    } else if (request.stream === this.#context.ballot) this.multicast.receiveRepair(peer.info, request);
  }

  /** Makes a status due for every member that gets heartbeats. */
  announce(): void {
    for (const peer of this.#peers.values()) peer.heartbeatAt = this.#context.now;
  }

  /** From now on in this epoch, only the members that pass `test` get a status without a cause. */
  limitHeartbeats(test: (id: string) => boolean): void {
    for (const [id, peer] of this.#peers) peer.getsHeartbeats = test(id);
  }

  /** Asks a member for a status. */
  ask(id: string): void {
    this.#peers.get(id)!.asking = true;
  }

  /** Whether a member owes an acknowledgement or bundles, or has yet to say that its bundles need not be kept. */
  waitsFor(id: string): boolean {
    const peer = this.#peers.get(id)!;
    return this.#awaitsStatus(peer) || peer.unicast.heldBytes > 0 || this.multicast.holdsFrom(peer.rank);
  }

  /** `calm` says that nothing but bundles has come or gone since the last poll. Unicasts then concern only their peers. */
  poll(extras: StatusExtras, calm = false): void {
    const context = this.#context;
    if (calm && !this.#multicasting && !context.due(this.#dueAt)) {
      for (const peer of this.#active) this.#pollPeer(peer, extras);
    } else {
      this.multicast.poll();
      for (const peer of this.#peers.values()) this.#pollPeer(peer, extras);
    }
    this.#active.length = 0;
    this.#multicasting = false;
    this.#dueAt = context.deadline;
  }

  #pollPeer(peer: PeerTraffic, extras: StatusExtras): void {
    peer.unicast.poll();
    const order = this.multicast.awaitedOrderFor(peer.rank);
    const awaited = this.#awaitsStatus(peer);
    if (!awaited) peer.probe.reset();
    const ask = (awaited && peer.probe.due()) || peer.asking;
    const dueAt = Math.min(peer.statusAt, peer.ackAt, peer.getsHeartbeats ? peer.heartbeatAt : Infinity);
    if (ask || order > peer.order || this.#context.due(dueAt)) this.#sendStatus(peer, ask, extras);
  }

  #awaitsStatus({ unicast, rank }: PeerTraffic): boolean {
    const { multicast } = this;
    return unicast.unackedBytes > 0 || multicast.awaits(rank) ||
      (multicast.awaitsQuorum && multicast.orderFor(rank) !== undefined);
  }

  #sendStatus(peer: PeerTraffic, ask: boolean, extras: StatusExtras): void {
    const context = this.#context;
    const order = this.multicast.orderFor(peer.rank);
    context.send(peer.info, {
      type: "status",
      multicast: this.multicast.progressFor(peer.rank),
      session: peer.unicast.session,
      unicast: peer.unicast.progress,
      order,
      sentAt: ask ? context.now : undefined,
      echo: peer.echo,
      gossip: extras.gossip,
      wantsRound: extras.wantsRound,
    });
    peer.order = order ?? 0;
    peer.echo = undefined;
    peer.asking = false;
    peer.statusAt = peer.ackAt = peer.ackBy = Infinity;
    peer.heartbeatAt = context.now + context.settings.heartbeatMs;
    context.due(peer.heartbeatAt);
  }

  #refuse({ bytes }: Parcel): void {
    this.#context.emit({ kind: "refused", bytes, sent: false });
  }
}

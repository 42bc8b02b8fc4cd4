/**
 * Shared state for all scopes of one connection.
 *
 * States are captured and set only at a cut, the one point that all members agree on: those of a side have delivered
 * the same multicasts before it, and none that come after. Whoever needs a state between view changes asks for a cut.
 */
import type { View } from "../../api/member.ts";
import type { Timeouts } from "../../api/options.ts";
import type { Clock } from "../../base/adapter.ts";
import { MusterError } from "../../base/errors.ts";
import type { Logger } from "../../base/logger.ts";
import { isMajority } from "../../base/majority.ts";
import { Semaphore } from "../../base/semaphore.ts";
import { type Deferred, deferred } from "../../base/waiting.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { type Driver, SLICE_MS } from "../../messaging/driver.ts";
import type { Inbox } from "../../messaging/receive/inbox.ts";
import type { Roster } from "../../messaging/roster.ts";
import type { ScopeRegistry } from "../../messaging/scopes/registry.ts";
import type { SendBarrier } from "../../messaging/seams.ts";
import type { Ballot } from "../../wire/ballot.ts";
import type { Cut, EpochSide } from "../../wire/control.ts";
import { WIRE_LIMITS } from "../../wire/limits.ts";
import type { Feature } from "../feature.ts";
import { type CutNote, notesOf } from "./cut_note.ts";
import type { Providers } from "./download.ts";
import { exchangeMessageSchema } from "./exchange.ts";
import type { HistoryRecord } from "./history.ts";
import type { KeeperHost } from "./keeping.ts";
import { LegacyStates } from "./legacy.ts";
import { Offers } from "./offers.ts";
import { Replica, type ReplicaHost } from "./replica.ts";
import { ReportCache } from "./report.ts";
import { type CutFacts, Settlement, type SettlementHost } from "./settlement.ts";
import type { Chunk, SnapshotKey } from "./snapshot.ts";
import { StallRecord } from "./stall.ts";
import type { Step } from "./step.ts";
import { TimeSlice } from "./time_slice.ts";

const MOST_BLOCK_READS = 64;

export interface StatesParts {
  readonly cluster: string;
  /** The name or id of the member to ask for the first state. */
  readonly provider: string | undefined;
  readonly messageBytes: number;
  readonly timeouts: Pick<Timeouts, "state" | "suspect" | "leave">;
  readonly driver: Pick<Driver, "nextTurn">;
  readonly clock: Clock;
  readonly logger: Required<Logger>;
  readonly roster: Roster;
  readonly inbox: Inbox;
  readonly history: HistoryRecord;
  readonly providers: Providers;
  readonly keeping: Omit<KeeperHost, "pause">;
  /** Multicasts a message that needs no credit, and is read on arrival. */
  multicast(message: unknown): void;
  /** A scope's events and sends may go on, or its sends may have to wait. */
  readonly resume: (scope: string) => void;
  wake(): void;
}

export class States implements Feature, SendBarrier {
  /** Resolves once every scope has its first state and view. */
  readonly ready: Deferred = deferred();
  readonly replicas: Map<string, Replica> = new Map();
  readonly #parts: StatesParts;
  readonly #self: string;
  readonly #offers: Offers;
  readonly #stall: StallRecord;
  readonly #legacy: LegacyStates;
  readonly #replicaHost: ReplicaHost;
  readonly #settlementHost: SettlementHost;
  readonly #settlements = new Map<Ballot, Settlement>();
  /** Those that may need a cut. */
  readonly #changed = new Set<Replica>();
  /** Those that have yet to show their first view, until all have. */
  #starting: Set<Replica> | undefined = new Set();
  #stopped: MusterError | undefined;
  /** This member has closed a scope that it wrote to storage, and only a cut gives that another writer. */
  #hasResigned = false;

  constructor(parts: StatesParts) {
    const { clock, inbox, logger, provider, providers, timeouts } = parts;
    const self = this.#self = parts.roster.self.id;
    const offers = this.#offers = new Offers(parts.messageBytes);
    const timeSlice = new TimeSlice(clock, SLICE_MS);
    const tools = {
      providers,
      clock,
      timeoutMs: timeouts.state,
      timeSlice,
      blockReads: new Semaphore(MOST_BLOCK_READS),
    };
    const reports = new ReportCache();
    this.#parts = parts;
    this.#stall = new StallRecord(timeouts.suspect);
    this.#legacy = new LegacyStates({ self, offers, tools, replicas: this.replicas, enqueue: this.#enqueue });
    this.#replicaHost = {
      ...{ self, provider, logger, tools },
      keeping: { ...parts.keeping, pause: timeSlice.pause },
      changed: (replica) => {
        this.#noteProgress();
        if (!replica.needsCut) return;
        this.#changed.add(replica);
        parts.wake();
      },
      resume: parts.resume,
      began: (replica) => this.#began(replica),
      failed: (error) => {
        this.ready.reject(error);
        return this.#starting !== undefined;
      },
    };
    this.#settlementHost = {
      ...{ self, offers, pause: timeSlice.pause },
      now: () => clock.now(),
      encode: (replica, report) => reports.encode(replica, report),
      multicast: (cut, message) => parts.multicast({ cut, ...message }),
      schedule: (checkpoint) => inbox.schedule(checkpoint),
    };
  }

  /** Whether another member may be waiting for this one's copy: for its report, or for a snapshot. */
  get #providing(): boolean {
    return this.#offers.size > 0 || (this.#settlements.size > 0 && !this.#starting);
  }

  /** Whether every copy is the group's, with no cut left to settle. */
  get caughtUp(): boolean {
    for (const { registry, state, steps } of this.replicas.values()) {
      if (registry.states.size > 0 && (state !== "current" || steps.length > 0)) return false;
    }
    return true;
  }

  /** The scopes that are blocks. */
  get blockScopes(): string[] {
    return [...this.replicas].flatMap(([scope, { block }]) => block ? scope : []);
  }

  /** Whether a scope needs a cut that is not on its way. */
  get needsCut(): boolean {
    if (this.#hasResigned) return true;
    for (const replica of this.#changed) {
      if (replica.needsCut) return true;
      this.#changed.delete(replica);
    }
    return false;
  }

  /** Makes the replica of a scope that has been opened. */
  open(registry: ScopeRegistry): Replica {
    const replica = new Replica(this.#replicaHost, registry, this.#parts.cluster);
    this.replicas.set(registry.name, replica);
    this.#starting?.add(replica);
    this.#changed.add(replica);
    if (this.#stopped) replica.close(this.#stopped);
    return replica;
  }

  /** A scope sends nothing before it has its first state. */
  blocks(scope: string): boolean {
    return this.replicas.get(scope)?.starting ?? false;
  }

  onScopeClosed({ name }: ScopeRegistry): void {
    const replica = this.replicas.get(name);
    if (!replica) return;
    this.replicas.delete(name);
    replica.close();
    if (replica.keeping && (replica.writer === this.#self || replica.steps.length > 0)) {
      this.#hasResigned = true;
      this.#parts.wake();
    }
    this.#changed.delete(replica);
    this.#noteProgress();
    this.#began(replica);
  }

  /** This member's part of its note. With `besideOlder`, the view that is proposed may have members of an older release. */
  note(memberCount: number, besideOlder: boolean): CutNote & { readonly scopes?: unknown } {
    const stalledFrom = this.#stall.lostMembers(this.#parts.clock.now());
    const note: { -readonly [K in keyof CutNote]: CutNote[K] } = this.#parts.history.note(this.#parts.clock.now());
    if (![...this.replicas.values()].some(({ registry }) => registry.states.size > 0)) return note;
    note.reports = true;
    if (stalledFrom.length > 0) note.stalledFrom = stalledFrom;
    return besideOlder ? { ...note, scopes: this.#legacy.notes(memberCount, stalledFrom.length > 0) } : note;
  }

  onStall(): void {
    this.#stall.woke(this.#parts.roster.view, this.#parts.clock.now());
  }

  onViewInstalled(view: View): void {
    this.#stall.viewChanged(view, this.#parts.clock.now());
    this.#offers.sweep();
  }

  /** Puts a step for a cut that has arrived into each scope's queue, and behind them the settlement that decides them. */
  onCut(cut: Cut): void {
    const side = cut.sides.find(({ members }) => members.includes(this.#self))!;
    const facts = this.#factsOf(cut);
    this.#hasResigned = false;
    for (const settlement of this.#settlements.values()) settlement.cutArrived(cut, side);
    const legacy = this.#legacy.receiveCut(facts, side);
    if (!facts.participants.some(({ id }) => id === this.#self)) return;
    const steps = [...this.replicas].filter(([scope, { registry }]) => registry.states.size > 0 && !legacy.has(scope))
      .map(([, replica]) => [replica, this.#enqueue(replica, facts, side, false)] as const);
    const settlement = new Settlement(this.#settlementHost, facts, steps);
    this.#settlements.set(cut.ballot, settlement);
    settlement.done.promise.then(() => {
      this.#settlements.delete(cut.ballot);
      this.#parts.wake();
    });
    this.#parts.inbox.schedule(settlement);
  }

  /** Takes in what `multicast` sent at some member. */
  hear(from: string, payload: Uint8Array): void {
    const message = exchangeMessageSchema.safeParse(msgpack.decode(payload), { jitless: true }).data;
    if (message) this.#settlements.get(message.cut)?.receive(from, message);
  }

  /** A reader may have planned a scope sooner than its provider. */
  async read(key: SnapshotKey, reader: string): Promise<Chunk> {
    await this.#planned(key);
    return await this.#offers.read(key, reader);
  }

  async drop(key: SnapshotKey, reader: string): Promise<void> {
    await this.#planned(key);
    this.#offers.drop(key, reader);
    this.#parts.wake();
  }

  /** Saves the scopes that have a storage, and then calls `next`: at once if there are none. */
  flush(reason: MusterError, next: () => void): void {
    const flushes = [...this.replicas.values()].flatMap(({ keeper }) => keeper?.flush?.(reason) ?? []);
    if (flushes.length === 0) next();
    else Promise.all(flushes).then(next);
  }

  /** Others may be waiting for this member's copy, which may be the only one. */
  finish(): Promise<void> | undefined {
    return this.#providing ? this.#finishProviding() : undefined;
  }

  stop(error: MusterError): void {
    this.#stopped = error;
    this.ready.reject(error);
    this.#offers.sweep(true);
    for (const replica of this.replicas.values()) replica.close(error);
  }

  async #finishProviding(): Promise<void> {
    const { clock, timeouts, driver, inbox } = this.#parts;
    const deadline = clock.now() + timeouts.leave;
    while (this.#providing && !this.#stopped && clock.now() < deadline) await driver.nextTurn();
    if (!this.#providing || this.#stopped) return;
    const message = `Left before another member had its state, since "timeouts.leave" passed first`;
    inbox.announceError(new MusterError("timeout", message));
  }

  /** A member that is behind asks for a cut once it has caught up. */
  #noteProgress(): void {
    if (this.#parts.roster.majority?.behind.includes(this.#self)) this.#parts.wake();
  }

  #planned({ epoch, scope }: SnapshotKey): Promise<void> | undefined {
    return this.#settlements.get(epoch.split("/")[0])?.planned(scope);
  }

  readonly #enqueue = (replica: Replica, { cut }: CutFacts, side: EpochSide, lost: boolean): Step => {
    const { inbox } = this.#parts;
    const scopeQueue = inbox.queues.get(replica.registry.name)!;
    const [step, barrier] = replica.enqueue(cut.ballot, side);
    if (lost) scopeQueue.disown(this.#self);
    inbox.post(scopeQueue, barrier);
    return step;
  };

  #factsOf(cut: Cut): CutFacts {
    const { roster, history, clock } = this.#parts;
    const { view, majority } = roster;
    // A majority counts as a quorum of any size, and less than a majority as nobody.
    const quorum = majority ? 2 : view!.quorum;
    const notes = notesOf(cut);
    const voters = new Set(cut.members.filter(({ observer }) => !observer).map(({ id }) => id));
    const votesOf = (ids: readonly string[]): number => {
      if (!majority) return ids.filter((id) => voters.has(id)).length;
      return isMajority(majority.voters, (id) => ids.includes(id)) ? WIRE_LIMITS.members : 0;
    };
    const participants = cut.members.flatMap(({ id, name, observer }, rank) => {
      const side = cut.sides.find(({ members }) => members.includes(id));
      if (!side || !notes[rank].reports) return [];
      const sideVoters = !majority ? votesOf(side.members) : side.safe === undefined ? WIRE_LIMITS.members : 0;
      return [{ id, name, observer, side, sideVoters, stalledFrom: notes[rank].stalledFrom ?? [] }];
    });
    const ages = history.learn(notes, clock.now());
    // Under a majority each primary view but the first remembers the one before.
    const witnesses = !majority ? quorum : majority.founding ? Infinity : 0;
    const histories = quorum > 1 && view!.primary ? history.enter(cut, notes, witnesses, clock.now()) : undefined;
    return {
      cut,
      quorum,
      votesOf,
      histories,
      ages,
      participants,
      peers: new Map(cut.members.map(({ id }) => [id, roster.get(id)!])),
    };
  }

  #began(replica: Replica): void {
    if (!this.#starting?.delete(replica) || this.#starting.size > 0) return;
    this.#starting = undefined;
    this.ready.resolve();
    this.#parts.inbox.interrupt();
  }
}

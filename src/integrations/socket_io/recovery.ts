/**
 * Connection state recovery at any server. The log and the sessions are a state of the adapter's scope, so a server that
 * has just joined can take over the clients of one that has been running for long.
 */
import { z } from "zod";
import type { View } from "../../api/member.ts";
import { MusterError } from "../../base/errors.ts";
import { clockOf } from "../../blocks/common/scopes.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { asNodeBuffers } from "../../codec/node_buffers.ts";
import type { Failures } from "../common/failures.ts";
import { type AdapterScope, type Broadcast, LOCAL, type RoomName, type SessionRecord, TRACE } from "./messages.ts";
import { wouldChange } from "./missed_commands.ts";
import type { Outbound } from "./outbound.ts";
import { OwnSessions, readBody } from "./own_sessions.ts";
import { covers, type LoggedBroadcast, type LogPosition, logSnapshot, PacketLog } from "./packet_log.ts";
import { RoomHistory } from "./room_history.ts";
import { sessionSnapshot, SessionTable } from "./session_table.ts";

const SWEEP_MS = 1000;
/** What a recovery adds to a generation. A server that joins again adds 1, and must not outbid one that has the client. */
const RECOVERY_GENERATIONS = 2 ** 16;
const snapshot = z.object({ log: logSnapshot, sessions: sessionSnapshot });

export interface RecoverySettings {
  readonly maxDisconnectionDuration: number;
  readonly recoveryBytes: number;
}

/** A session that a client may go on with. */
export interface RecoveredSession {
  readonly sid: string;
  readonly rooms: RoomName[];
  readonly data: unknown;
  readonly generation: number;
  readonly history: RoomHistory;
  /** What the client has missed up to this moment, with offsets. Undefined if the log no longer has it all. */
  missed(): [Broadcast, string][] | undefined;
}

export class Recovery {
  readonly own: OwnSessions;
  readonly #scope: AdapterScope;
  readonly #outbound: Outbound;
  readonly #log: PacketLog;
  readonly #sessions: SessionTable;
  /** This member's broadcasts that its clients have got and the log has not, by `seq`. */
  readonly #unlogged = new Map<number, Broadcast>();
  /** The recoveries that wait for the log. */
  readonly #waiting = new Set<() => void>();
  /** This member's id, from when it has the group's log until it leaves. */
  #self = "";
  /** The `seq` of the last record that changed a socket's rooms. */
  #lastMove = 0;
  #rank = 0;
  /** Whether a `seq` of this member's will never arrive, which the others can tell only by a later one. */
  #skipped = false;
  #checkDue = false;
  #cancelSweep: (() => void) | undefined;

  constructor(scope: AdapterScope, outbound: Outbound, failures: Failures, settings: RecoverySettings) {
    this.#scope = scope;
    this.#outbound = outbound;
    this.#log = new PacketLog(settings.recoveryBytes);
    this.#sessions = new SessionTable(settings.maxDisconnectionDuration, () => scope.clock.now());
    this.own = new OwnSessions({
      self: () => this.#self,
      offset: () => this.#place(),
      announce: (record, moved) => this.#announce(record, moved),
      defer: (work) => this.#self ? clockOf(scope).defer(work) : queueMicrotask(work),
      failed: (what, cause) => failures.add(what, cause),
    });
    scope.on("session", ({ from, data }) => {
      this.start();
      this.#log.advance(from.id, data.seq);
      this.#accept(data);
      this.#progressed();
    });
    scope.handle("release", (pid) => {
      this.own.release(pid, false);
      return this.#sessions.get(pid);
    });
    scope.state("recovery", {
      schema: snapshot,
      get: () => ({ log: this.#log.snapshot(), sessions: this.#sessions.snapshot() }),
      set: ({ log, sessions }) => {
        this.#log.load(log);
        for (const seq of this.#unlogged.keys()) if (seq <= this.#log.head(scope.self.id)) this.#unlogged.delete(seq);
        if (this.#self && log.views.length === 0) this.#log.enter(scope.view);
        for (const [record, awayMs] of sessions) this.#accept(record, awayMs);
      },
      merge: (sides) => ({
        log: { ...sides[0].log, senders: sides.flatMap(({ log }) => log.senders) },
        sessions: sides.flatMap(({ sessions }) => sessions),
      }),
    });
    scope.reportCounts(() => ({ sessions: this.#sessions.size, recoveryBytes: this.#log.bytes }));
  }

  /** The scope has its state. It may be said more than once. */
  start(): void {
    if (this.#self) return;
    this.#self = this.#scope.self.id;
    this.#lastMove = 0;
    this.viewInstalled(this.#scope.view);
    this.own.releaseTaken((pid) => this.#sessions.get(pid)?.generation ?? 0);
    this.own.announceAll(true);
    this.#sweep();
  }

  viewInstalled(view: View): void {
    if (!this.#self) return this.start();
    this.#log.enter(view);
    this.#rank = view.members.findIndex(({ id }) => id === this.#self);
    this.#sessions.keepOwners(view);
    if (view.merged) this.own.announceAll(false);
    this.#progressed();
  }

  /** This member has left. Its log will lack what is sent meanwhile. */
  stop(): void {
    this.#self = "";
    this.#cancelSweep?.();
    this.#unlogged.clear();
    this.#log.load({ views: [], senders: [], entries: [] });
    for (const check of this.#waiting) check();
  }

  /** Keeps a broadcast of this member's until it comes back, or `sent` fails. */
  sending(broadcast: Broadcast, sent: Promise<unknown>): void {
    const seq = broadcast[1];
    this.#unlogged.set(seq, broadcast);
    sent.catch(() => {
      this.#skipped = true;
      if (this.#unlogged.get(seq) !== broadcast) return;
      this.#unlogged.delete(seq);
      if (this.#self) this.#log.lose(this.#self, seq);
    });
  }

  delivered(sender: string, broadcast: Broadcast): void {
    this.start();
    this.#log.append(sender, broadcast);
    if (sender === this.#self) this.#unlogged.delete(broadcast[1]);
    this.#progressed();
  }

  /** What a client holds once it has got all that this server has delivered. An empty one allows no recovery. */
  offset(): string {
    return this.#self && `${this.#place()}~${this.#rank.toString(36)}.${this.#lastMove.toString(36)}`;
  }

  /** Undefined unless the client can be given exactly what it has missed. It takes at most `timeouts.call`. */
  async recover(namespace: string, pid: string, offset: string): Promise<RecoveredSession | undefined> {
    if (this.#scope.status !== "connected") return undefined;
    const deadline = this.#scope.clock.now() + this.#scope.timeouts.call;
    const [place, move] = offset.split("~", 2);
    if (!await this.#reach(place, deadline)) return undefined;
    await this.#release(pid, deadline);
    const record = this.#sessions.get(pid);
    const body = record?.body && readBody(record.body);
    if (body?.namespace !== namespace || !await this.#reach(body.at, deadline)) return undefined;
    const history = new RoomHistory(body.history);
    const position = this.#resolve(place);
    if (!position || !this.#hasMove(position, move) || !this.#isExact(position, history)) return undefined;
    const after = (wanted: (entry: LoggedBroadcast) => boolean): [Broadcast, string][] => {
      const wasFor = history.matcher((offset) => this.#resolve(offset));
      const own = [...this.#unlogged.values()].map((broadcast) => ({ sender: this.#self, broadcast }));
      return [...this.#log.after(position, own, (it) => it.broadcast[0] === namespace && wanted(it) && wasFor(it))];
    };
    const hasMissedCommand = (): boolean => {
      const [recorded, { rooms }] = [this.#resolve(body.at), history];
      return after((it) => isTrace(it) && !covers(recorded, it) && wouldChange(it.broadcast, rooms)).length > 0;
    };
    if (hasMissedCommand()) return undefined;
    const missed = (): [Broadcast, string][] | undefined => {
      if (!this.#self || this.#sessions.get(pid)?.body !== record!.body || !this.#log.isWholeAfter(position)) return;
      return hasMissedCommand() ? undefined : after((entry) => !isTrace(entry));
    };
    const data = asNodeBuffers(msgpack.decode(body.data.slice()));
    const generation = record!.generation + RECOVERY_GENERATIONS;
    return { sid: body.sid, rooms: history.rooms, data, generation, history, missed };
  }

  #place(): string {
    return this.#self && this.#log.offset(this.#self, this.#outbound.lastSeq(this.#self));
  }

  #resolve(offset: string): LogPosition | undefined {
    const position = this.#log.resolve(offset);
    return position === "ahead" ? undefined : position;
  }

  /** Whether the last change of rooms before the offset got out of its server, which may have died since. */
  #hasMove({ seqs }: LogPosition, move: string | undefined): boolean {
    if (move === undefined) return true;
    const [rank, seq] = move.split(".").map((digits) => parseInt(digits, 36));
    return this.#log.head([...seqs.keys()][rank]) >= seq;
  }

  #isExact(position: LogPosition, { forgotten }: RoomHistory): boolean {
    if (!this.#log.isWholeAfter(position)) return false;
    const until = forgotten === undefined ? undefined : this.#resolve(forgotten);
    return !until || this.#log.after(position, [], (entry) => covers(until, entry)).next().done === true;
  }

  /** Waits until this server has delivered what another had at `offset`, or else it would repeat that. */
  #reach(offset: string, deadline: number): Promise<boolean> {
    return this.#until(deadline, () => {
      const position = this.#log.resolve(offset);
      return this.#self !== "" && position !== "ahead" && (!position || this.#log.hasReached(position));
    });
  }

  /** False if the deadline comes first, or this member leaves. */
  #until(deadline: number, holds: () => boolean): Promise<boolean> {
    const clock = clockOf(this.#scope);
    return new Promise((resolve) => {
      const settle = (held: boolean): void => {
        cancel();
        this.#waiting.delete(check);
        resolve(held);
      };
      const check = (): void => {
        if (this.#scope.status !== "connected") settle(false);
        else if (holds()) settle(true);
      };
      const cancel = clock.after(Math.max(0, deadline - clock.now()), () => settle(false));
      this.#waiting.add(check);
      check();
    });
  }

  /** A client often notices a broken connection before its server does. */
  async #release(pid: string, deadline: number): Promise<void> {
    const ownerId = this.#sessions.ownerOf(pid);
    const owner = this.#scope.view.members.find(({ id }) => id === ownerId);
    if (!owner || owner.id === this.#self) return this.own.release(pid, false);
    try {
      const timeout = Math.max(1, deadline - this.#scope.clock.now());
      const record = await this.#scope.call(owner, "release", pid, { timeout });
      if (record) this.#accept(record);
    } catch (error) {
      const code = error instanceof MusterError ? error.code : "";
      if (code === "unknown-method") return;
      // A call fails ahead of the scope's queue, which may still hold the owner's last records.
      const hasLeft = code === "member-left" || code === "not-a-member";
      if (!hasLeft || !await this.#until(deadline, () => !this.#scope.view.has(owner))) throw error;
    }
  }

  #announce(facts: Omit<SessionRecord, "owner" | "seq">, moved: boolean): void {
    if (!this.#self) return;
    const record = { ...facts, owner: this.#self, seq: this.#outbound.nextSeq(this.#self) };
    if (moved) this.#lastMove = record.seq;
    this.#sessions.accept(record);
    this.#scope.send("session", record).catch((error) => {
      this.#skipped = true;
      this.#outbound.failed(error);
    });
  }

  #accept(record: SessionRecord, awayMs?: number): void {
    const isNews = this.#sessions.accept(record, awayMs);
    if (isNews && this.#self && record.owner !== this.#self) this.own.release(record.pid, true);
  }

  /** Once a turn, since thousands may wait after a crash. */
  #progressed(): void {
    if (this.#waiting.size === 0 || this.#checkDue) return;
    this.#checkDue = true;
    queueMicrotask(() => {
      this.#checkDue = false;
      for (const check of this.#waiting) check();
    });
  }

  #sweep(): void {
    this.#cancelSweep = clockOf(this.#scope).after(SWEEP_MS, () => {
      this.#sweep();
      this.#sessions.expire();
      this.own.sweep();
      if (!this.#skipped) return;
      this.#skipped = false;
      const nothing: Broadcast = ["", this.#outbound.nextSeq(this.#self), [], [], LOCAL, "[]"];
      this.sending(nothing, this.#scope.send("broadcast", nothing));
    });
  }
}

function isTrace({ broadcast }: LoggedBroadcast): boolean {
  return Boolean(broadcast[4] & TRACE);
}

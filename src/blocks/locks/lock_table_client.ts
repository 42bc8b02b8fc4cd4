/**
 * This member's part in a lock table: its requests, the lease on its locks, and the ending of others' that have run out.
 *
 * A callback starts only once a quorum has confirmed a write of this member that follows its grant. So the grant is in
 * every later primary view, and others can take it only a lease after that write was sent.
 */
import type { Member, View } from "../../api/member.ts";
import { MusterError } from "../../base/errors.ts";
import { type Deferred, deferred, onAbort } from "../../base/waiting.ts";
import type { Scope } from "../../channel/scope.ts";
import { olderInTheWay } from "../../compat/older_members.ts";
import type { TokenReserve } from "../../features/state/keeping.ts";
import type { Storage } from "../../storage/storage.ts";
import { StateMachine } from "../common/machine.ts";
import { clockOf, type Parent, reportFault } from "../common/scopes.ts";
import { Alarm } from "../common/alarm.ts";
import { closed, disconnected, excluded, noQuorum, RETRY_MS } from "./failures.ts";
import { RENEWALS_PER_LEASE } from "./lease_wait.ts";
import { HeldLock, type LockRequest, type SharedLease } from "./lock_request.ts";
import { Action, type LockEntry, type LockTable, type LockWrite, mayBeInUse, MOST_ENTRIES } from "./lock_table.ts";
import type { Outcome, TableOperation } from "./lock_table.ts";
import { envelope, LockTableReplica } from "./lock_table_replica.ts";
import { LockWriter } from "./lock_writer.ts";
import { floorOf, reserveOf } from "./token_floor.ts";

/** The most requests, held or waiting, that one member may have in one manager. */
export const MOST_REQUESTS = 100_000;
/** So few that they fit the smallest message. */
const MOST_EXPIRIES = 4;
const KIND = "lock manager";

/** A manager may follow a closed one whose requests are still in the table, so ids rise for the whole connection. */
const lastIds = new WeakMap<Member, number>();

export class LockTableClient {
  readonly scope: Scope;
  readonly #leaseMs: number;
  readonly #floor: (() => number) | undefined;
  readonly #replica: LockTableReplica;
  readonly #machine: StateMachine<LockWrite, string, Uint8Array[]>;
  readonly #writer: LockWriter;
  readonly #alarm: Alarm;
  readonly #lease: SharedLease = { now: () => this.scope.clock.now(), endsAt: 0 };
  readonly #requests = new Map<number, LockRequest>();
  /** Those that the table has granted, and whose callbacks wait for a confirmed write. */
  readonly #granted = new Set<LockRequest>();
  /** The id of the connection that the requests belong to. */
  #self = "";
  /** The id of the last write, if a quorum confirmed it. One that failed may still be applied. */
  #confirmed: string | undefined;
  /** Whether the table may hold other requests of this member than it has. */
  #mayDiffer = false;
  /** Whether the view may have left requests of absent members in the table, or a lease may have run out. */
  #mayExpire = false;
  #renewAt = 0;
  #retryAt = 0;
  /** From when the member resigns, until it has left. It resolves once all locks have been handed on. */
  #leaving: Deferred | undefined;
  #closing: Promise<void> | undefined;
  /** Present with a `storage`, from the first request on. */
  #reserve: TokenReserve | undefined;
  /** Present while requests wait for the floor of their tokens to be read. */
  #readingFloor: Promise<void> | undefined;

  constructor(parent: Parent, name: string, leaseMs: number, floor: (() => number) | undefined, storage?: Storage) {
    this.#leaseMs = leaseMs;
    this.#floor = floor;
    this.#replica = new LockTableReplica(name, {
      now: this.#lease.now,
      tell: (member, id, outcome) => member === this.#self && this.#hear(id, outcome),
      loaded: () => this.#loaded(),
      resign: () => this.#resign(),
    });
    this.#writer = new LockWriter({
      prepare: () => this.#prepare(),
      write: (steps) => this.#write(steps),
      written: (error) => this.#written(error),
      failed: (cause) => reportFault(this.scope)(cause),
    });
    this.#machine = new StateMachine(parent, {
      envelope,
      state: Object.assign(this.#replica, { storage }),
      apply: (write, { from, id }) => (this.#apply(write, from.id, id), id),
      view: (view) => this.#view(view),
    });
    const scope = this.scope = this.#machine.scope as Scope;
    this.#alarm = new Alarm(() => clockOf(scope), () => this.#attend());
    scope.watch("connected", () => this.#attend());
    scope.watch("disconnected", ({ error }) => this.#stop(error ?? disconnected()));
    scope.watch("closed", () => this.#stop(closed(KIND)));
  }

  /** Throws if the request cannot be made. */
  request(
    name: string,
    action: number,
    signal: AbortSignal | undefined,
    callback: LockRequest["callback"],
  ): Promise<unknown> {
    this.#admit();
    // Of all steps only this one would harm another member without a quorum's confirmation.
    const older = action === Action.steal ? olderInTheWay(this.scope.view, `A ${KIND}`) : undefined;
    if (older) throw older;
    const { self } = this.scope;
    const id = (lastIds.get(self) ?? 0) + 1;
    lastIds.set(self, id);
    this.#self = self.id;
    return new Promise((resolve, reject) => {
      const unlisten = signal && onAbort(signal, () => this.#fail(request, signal.reason));
      const state = "unsent";
      const request: LockRequest = { id, name, action, callback, resolve, reject, unlisten, state, lock: undefined };
      this.#requests.set(id, request);
      const reading = this.#readFloor();
      if (!reading) this.#send(request);
      else reading.then(() => request.state === "unsent" && this.#send(request), (error) => this.#fail(request, error));
    });
  }

  /** Calls `read` once the table shows all that had resolved anywhere, and this member's earlier requests. May throw. */
  read<T>(read: (table: LockTable) => T): Promise<T> {
    this.#admit();
    return new Promise((resolve, reject) => {
      const done = (error: unknown) => error ? reject(error) : resolve(read(this.#replica.table));
      const push = (): void => this.#writer.push({ step: () => undefined, done, isRead: true });
      if (this.#readingFloor) this.#readingFloor.then(push, push);
      else push();
    });
  }

  /** What cannot be given back now is left to its lease. */
  close(): Promise<void> {
    return this.#closing ??= Promise.resolve().then(async () => {
      this.#stop(closed(KIND));
      await this.#writer.running;
      await this.#machine.close();
    });
  }

  #admit(): void {
    if (this.#closing || this.scope.status === "closed") throw closed(KIND);
    if (this.#leaving) throw disconnected();
    if (this.scope.view.quorum < 1) {
      throw new TypeError(
        `A ${KIND} needs the channel's "quorum" option: set it to "majority", or to a majority of the members`,
      );
    }
    if (this.#requests.size >= MOST_REQUESTS || this.#writer.length >= MOST_REQUESTS) {
      throw new MusterError("overloaded", `This member has ${MOST_REQUESTS} requests under way: await some first`);
    }
  }

  /** Nothing if there is no need. The writer must not wait for a storage, since it renews the lease. */
  #readFloor(): Promise<void> | undefined {
    const pending = reserveOf(this.#replica);
    if (!pending || (!this.#readingFloor && pending === this.#reserve && this.#reserve.floor !== undefined)) return;
    return this.#readingFloor ??= Promise.resolve(pending)
      .then(async (reserve) => void await (this.#reserve = reserve).readFloor())
      .finally(() => this.#readingFloor = undefined);
  }

  /** Holds a grant back until the storage covers its token. One whose token is too low goes to the back of its line. */
  #cover(request: LockRequest, token: number): void {
    this.#granted.delete(request);
    this.#reserve!.cover(token).then((isCovered) => {
      if (request.state !== "sent" || request.lock || this.#entryOf(request)?.token !== token) return;
      if (isCovered) return this.#hear(request.id, "granted");
      this.#release(request.id);
      this.#send(request);
    }, (error) => request.lock || this.#fail(request, error));
  }

  #send(request: LockRequest): void {
    request.state = "unsent";
    this.#granted.delete(request);
    this.#writer.push({
      step: () => {
        if (request.state !== "unsent") return undefined;
        request.state = "sent";
        return [request.action, request.id, request.name];
      },
      done: (error) => {
        if (error) this.#fail(request, error);
        else if (request.state === "unavailable") this.#start(request, null);
      },
    });
  }

  #hear(id: number, outcome: Outcome): void {
    const request = this.#requests.get(id);
    if (!request) return;
    if (outcome === "granted") {
      this.#granted.add(request);
      this.#writer.wake();
    } else if (outcome === "unavailable") request.state = outcome;
    else if (outcome === "expired") {
      if (request.lock) this.#fail(request, excluded());
      else this.#send(request);
    } else if (outcome === "full") {
      this.#fail(request, new MusterError("overloaded", `The group has ${MOST_ENTRIES} requests: release some first`));
    } else {
      const message = `The lock "${request.name}" was stolen: stop, and request it again`;
      request.reject(new DOMException(message, "AbortError"));
      this.#fail(request, new MusterError("excluded", message));
    }
  }

  #start(request: LockRequest, lock: HeldLock | null): void {
    this.#run(request, lock).catch(request.reject);
  }

  /** Calls the callback, and settles the request as it does, once its lock has been given back. */
  async #run(request: LockRequest, lock: HeldLock | null): Promise<void> {
    const { callback } = request;
    this.#granted.delete(request);
    request.unlisten?.();
    if (lock) request.lock = lock;
    else this.#forget(request);
    let settle = request.resolve;
    let result: unknown;
    try {
      result = await callback(lock);
    } catch (thrown) {
      [settle, result] = [request.reject, thrown];
    }
    if (lock) HeldLock.end(lock);
    if (this.#forget(request)) this.#release(request.id, () => settle(result));
    else settle(result);
  }

  /** Ends a request before its time. A callback that runs hears of it through its lock's signal. */
  #fail(request: LockRequest, reason: unknown): void {
    const wasSent = request.state !== "unsent";
    if (!this.#forget(request)) return;
    if (request.lock) HeldLock.end(request.lock, reason);
    else request.reject(reason);
    if (wasSent) this.#release(request.id);
  }

  /** False if it had ended already. */
  #forget(request: LockRequest): boolean {
    request.state = "ended";
    request.unlisten?.();
    this.#granted.delete(request);
    // Ids start again with each connection, which a callback may outlive.
    return this.#requests.get(request.id) === request && this.#requests.delete(request.id);
  }

  #release(id: number, done: () => void = () => {}): void {
    this.#writer.push({ step: () => [Action.release, id, ""], done });
  }

  #entryOf({ id }: LockRequest): LockEntry | undefined {
    return this.#replica.table.sessions.get(this.#self)?.entries.get(id);
  }

  /** Why no write can be confirmed in this view, if that is so. */
  #obstacle(view: View): MusterError | undefined {
    return view.primary ? olderInTheWay(view, `A ${KIND}`) : noQuorum(KIND, this.#replica.name, view);
  }

  get #isActive(): boolean {
    return this.scope.status === "connected" && !this.#closing;
  }

  #prepare(): boolean {
    if (this.#requests.size === 0 && this.#writer.length === 0) this.#leaving?.resolve();
    if (!this.#isActive) return false;
    const { view, self, clock } = this.scope;
    if (clock.now() < this.#retryAt || this.#obstacle(view)) return false;
    if (this.#mayDiffer) this.#reconcile(self.id);
    this.#mayExpire &&= this.#replica.expiries(view, self.id).length > 0;
    return this.#mayExpire || this.#granted.size > 0 || (this.#requests.size > 0 && clock.now() >= this.#renewAt);
  }

  /** Runs between writes. One that failed may have left requests in the table, and a merge may have dropped some. */
  #reconcile(self: string): void {
    this.#mayDiffer = false;
    for (const id of this.#replica.table.sessions.get(self)?.entries.keys() ?? []) {
      if (!this.#requests.has(id)) this.#release(id);
    }
    for (const request of this.#requests.values()) {
      if (request.lock || request.state !== "sent") continue;
      const entry = this.#entryOf(request);
      if (!entry) this.#send(request);
      else if (entry.token > 0) this.#granted.add(request);
    }
  }

  async #write(steps: TableOperation[]): Promise<void> {
    const { view, self, clock } = this.scope;
    const asks = (this.#floor || this.#reserve) && steps.some(([action]) => action !== Action.release);
    const floor = asks ? Math.max(floorOf(this.#floor), this.#reserve?.floor ?? 0) : 0;
    const expiries = this.#mayExpire ? this.#replica.expiries(view, self.id).slice(0, MOST_EXPIRIES) : [];
    const sentAt = clock.now();
    try {
      this.#confirmed = await this.#machine.submit([this.#leaseMs, floor, expiries, steps]);
    } catch (error) {
      const lacksQuorum = error instanceof MusterError && error.code === "no-quorum" && this.#isActive;
      throw (lacksQuorum && this.#obstacle(this.scope.view)) || error;
    }
    this.#checkLease();
    this.#lease.endsAt = sentAt + this.#leaseMs;
    this.#renewAt = sentAt + this.#leaseMs / RENEWALS_PER_LEASE;
  }

  #written(error: unknown): void {
    if (error) {
      this.#confirmed = undefined;
      this.#mayDiffer = true;
      if (this.#isActive) this.#retryAt = this.#lease.now() + Math.min(RETRY_MS, this.#leaseMs / RENEWALS_PER_LEASE);
    } else {
      for (const request of this.#granted) {
        const entry = this.#entryOf(request);
        if (!entry?.token) this.#granted.delete(request);
        else if (this.#reserve && !this.#reserve.covers(entry.token)) this.#cover(request, entry.token);
        else if (mayBeInUse(entry) && entry.session.stamp === this.#confirmed && this.#isLeased) {
          this.#start(request, new HeldLock(request, entry.token, this.#lease));
        }
      }
    }
    this.#setAlarm();
  }

  get #isLeased(): boolean {
    return this.#lease.now() < this.#lease.endsAt;
  }

  #checkLease(): void {
    if (this.#requests.size === 0 || this.#lease.endsAt === 0 || this.#isLeased) return;
    this.#lease.endsAt = 0;
    for (const request of this.#requests.values()) {
      if (!request.lock) continue;
      const message =
        `The lease on the lock "${request.name}" could not be renewed in time: stop, and request it again`;
      this.#fail(request, new MusterError("lease-ended", message));
    }
  }

  #apply(write: LockWrite, member: string, stamp: string): void {
    this.#replica.apply(write, member, stamp);
    if (member !== this.scope.self.id) {
      const session = this.#replica.table.sessions.get(member);
      if (session && !this.#closing) this.#alarm.set(this.#replica.endOf(session));
    } else if (this.#confirmed === undefined) {
      this.#mayDiffer = true;
      this.#writer.wake();
    }
  }

  #view(view: View): void {
    this.#replica.view(view);
    const obstacle = this.#obstacle(view);
    if (obstacle) this.#failWaiting(obstacle);
    this.#retryAt = 0;
    this.#attend();
  }

  #loaded(): void {
    for (const request of this.#requests.values()) {
      if (request.lock && request.lock.token !== this.#entryOf(request)?.token) this.#fail(request, excluded());
    }
    this.#mayDiffer = true;
    this.#attend();
  }

  /** Does whatever has become due. */
  #attend(): void {
    if (!this.#isActive) return;
    this.#checkLease();
    this.#mayExpire = true;
    this.#writer.wake();
    this.#setAlarm();
  }

  /** What is due already is for the next write, or the next view. */
  #setAlarm(): void {
    if (!this.#isActive) return;
    const now = this.#lease.now();
    const times = this.#requests.size > 0 ? [this.#renewAt, this.#lease.endsAt, this.#retryAt] : [this.#retryAt];
    for (const session of this.#replica.table.sessions.values()) {
      if (session.key !== this.#self) times.push(this.#replica.endOf(session));
    }
    this.#alarm.set(times.reduce((first, time) => time > now && time < first ? time : first, Infinity));
  }

  #failWaiting(reason: MusterError): void {
    for (const request of this.#requests.values()) if (!request.lock) this.#fail(request, reason);
  }

  /** Those that wait go first, so that none of them is granted what a holder gives up. */
  #resign(): Promise<void>[] {
    // A `connect` that is given up ends without the event that would take this back.
    if (this.scope.status !== "connected") return [];
    const isIdle = this.#requests.size === 0 && !this.#writer.running;
    this.#leaving = deferred();
    this.#failWaiting(disconnected());
    for (const { lock } of this.#requests.values()) HeldLock.end(lock!, disconnected());
    this.#writer.wake();
    return isIdle ? [] : [this.#leaving.promise];
  }

  #stop(reason: MusterError): void {
    this.#alarm.cancel();
    this.#failWaiting(reason);
    for (const request of this.#requests.values()) this.#fail(request, reason);
    this.#leaving?.resolve();
    this.#leaving = undefined;
    // What the table still holds of this connection is another member's from now on.
    this.#self = "";
  }
}

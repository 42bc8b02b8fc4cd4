/** A member with handlers, for one connection: it joins the table, admits calls, and wires the parts that do the rest. */
import type { CallContext } from "../api/message.ts";
import type { Clock } from "../base/adapter.ts";
import { MusterError, reasonOf } from "../base/errors.ts";
import { msgpack } from "../codec/msgpack.ts";
import type { Scope } from "../channel/scope.ts";
import { timedStorage } from "../storage/timed.ts";
import type { Actor } from "./common/actor.ts";
import type { Conditions } from "./common/conditions.ts";
import { HostRefusal, MOVED } from "./common/failures.ts";
import type { ActorRequest } from "./common/request.ts";
import { retryDelay, SingleTimer } from "./common/timer.ts";
import { AlarmSearch } from "./hosting/alarm_search.ts";
import { Persistence } from "./hosting/persistence.ts";
import { Residents } from "./hosting/residents.ts";
import type { Slot } from "./hosting/slot.ts";
import { StateFormat } from "./hosting/state_format.ts";
import { EarlyCalls } from "./moving/early_calls.ts";
import { Giver } from "./moving/giver.ts";
import { Holdings } from "./moving/holdings.ts";
import { ParcelInbox } from "./moving/parcel.ts";
import { type HandedActor, Receipts } from "./moving/receipts.ts";
import type { ActorSettings } from "./options.ts";
import { HostLease } from "./placement/lease.ts";
import type { TableReplica } from "./placement/replica.ts";
import { shardOf, type TableWrite } from "./placement/table.ts";
import { UsedShards } from "./placement/used_shards.ts";
import { ActorLayout } from "./stored/format.ts";
import { ActorStore } from "./stored/store.ts";

export interface ActorHostParts {
  readonly settings: ActorSettings;
  readonly scope: Scope;
  readonly clock: Clock;
  readonly self: string;
  readonly replica: TableReplica;
  readonly conditions: Conditions;
  /** A number that this member has not had in this connection. */
  nextNumber(): number;
  hasClosed(host: string): Promise<boolean>;
}

type BoundHandler = (actor: Actor) => unknown;

export class ActorHost {
  readonly lease: HostLease;
  readonly residents: Residents;
  readonly holdings: Holdings;
  readonly giver: Giver;
  readonly inbox: ParcelInbox = new ParcelInbox();
  readonly receipts: Receipts = new Receipts();
  /** Which turns may start. While it leaves with nobody to hand over to, first those that handlers call for, then none. */
  admits: "all" | "nested" | "none" = "all";
  isStopped = false;
  /** How many calls it has admitted. */
  calls = 0;
  readonly #parts: ActorHostParts;
  readonly #early: EarlyCalls;
  readonly #used: UsedShards;
  readonly #store: ActorStore | undefined;
  readonly #search: AlarmSearch | undefined;
  readonly #joining: SingleTimer;
  readonly #stopping = new AbortController();
  #joinFailures = 0;
  #begun = false;
  #hasQuorum = false;
  /** That of the table which the holdings fit. */
  #version = -1;

  constructor(parts: ActorHostParts) {
    const { settings, scope, clock, self, replica, conditions, nextNumber } = this.#parts = parts;
    const { name, storage, alarm: onAlarm, idle: idleMs, maxQueued } = settings;
    const nextName = (): string => `${self}.${nextNumber()}`;
    const report = (error: MusterError): void => void (this.isStopped || scope.report(error));
    const discard = (slots: readonly Slot[]): void => this.#discard(slots);
    const format = new StateFormat(name, settings.state, settings.initial);
    const limits = { clock, timeoutMs: scope.timeouts.call };
    const store = this.#store = storage &&
      new ActorStore(
        timedStorage(storage, { ...limits, signal: this.#stopping.signal }),
        new ActorLayout(scope.cluster!, scope.name.replace(/^\$actors:/, "")),
      );
    const persistence = store && new Persistence({ store, format, clock, self, nextWriter: nextName });
    const lease = this.lease = new HostLease({
      ...parts,
      instance: nextNumber(),
      leaseMs: settings.lease,
      renewed: () => this.#proceed(),
      lapsed: () => this.residents.suspend(),
    });
    const residents = this.residents = new Residents({
      ...{ clock, lease, conditions, format, persistence, onAlarm, idleMs, maxQueued, discard, report },
      mayStart: (slot) => this.#mayStart(slot),
      turnEnded: () => this.#turnEnded(),
    });
    const gained = (shard: number): void => this.#search?.add(shard);
    const { inbox, receipts } = this;
    const holdings = this.holdings = new Holdings({ self, lease, residents, inbox, receipts, gained, discard });
    this.giver = new Giver({ ...parts, lease, holdings, residents, nextGrant: nextName });
    this.#early = new EarlyCalls(clock);
    this.#used = new UsedShards(replica, self);
    this.#joining = new SingleTimer(clock, () => void this.#join());
    this.#search = store && onAlarm && new AlarmSearch({
      ...{ clock, store, report },
      wants: (key) => {
        const slot = residents.slots.get(key);
        return this.#owns(key) && (!slot?.actor || slot.doubted);
      },
      found: (key, wallTime) => {
        const slot = residents.slots.open(key);
        slot.marked ||= wallTime === undefined;
        residents.alarms.wakeBy(slot, wallTime === undefined ? clock.now() : persistence!.localTime(wallTime));
      },
    });
  }

  /** Gives what the handler gives. Throws `MOVED` if the key is not this host's, or was not when the caller chose it. */
  receive(request: ActorRequest, context: CallContext, handler: BoundHandler): unknown {
    const isEarly = request.version > this.#parts.replica.table.version && !this.isStopped;
    if (isEarly) return this.#early.hold(request.version, () => this.#admit(request, context, handler, true));
    return this.#admit(request, context, handler, false);
  }

  viewChanged(): void {
    if (this.isStopped) return;
    if (!this.#begun) {
      this.#begun = true;
      this.#join();
    }
    this.#hasQuorum = this.#parts.scope.view.quorum > 0;
    this.lease.viewChanged();
    if (this.#parts.scope.view.merged) this.#doubt();
    this.#proceed();
  }

  applied(write: TableWrite, from: string): void {
    if (this.isStopped) return;
    this.#tableChanged(this.receipts.applied(this.#parts.replica.table, write, from));
  }

  tableLoaded(): void {
    if (this.isStopped) return;
    this.#version = -1;
    this.lease.loaded();
    this.holdings.distrust();
    this.#tableChanged([]);
    this.discardHanded(this.receipts.loaded(this.#parts.replica.table));
    this.#early.release(Infinity);
    this.#doubt();
  }

  /** Tells of states that were moved, and may never have reached their taker. */
  discardHanded(actors: readonly HandedActor[]): void {
    this.#reportDiscard(new Map(actors.map(({ key, packed }) => [key, decodeOrNot(packed.bytes)])));
  }

  /** Ends every actor, with its state. */
  stop(reason: MusterError): void {
    if (this.isStopped) return;
    this.isStopped = true;
    this.#stopping.abort(reason);
    for (const part of [this.lease, this.giver, this.#search]) part?.stop();
    this.#joining.cancel();
    for (const slot of this.residents.slots) this.residents.remove(slot, reason);
    this.#early.release(Infinity);
    this.#parts.conditions.changed();
  }

  /** `unreceived` were moved to a host that has now been taken out of the table, and that has not run them. */
  #tableChanged(unreceived: readonly HandedActor[]): void {
    const { replica: { table }, clock } = this.#parts;
    if (table.version === this.#version) return;
    this.#version = table.version;
    this.holdings.update(table);
    for (const { key, packed, alarmAt } of unreceived.filter(({ key }) => this.#owns(key))) {
      this.residents.adopt(key, packed, alarmAt === undefined ? undefined : alarmAt - clock.now());
    }
    this.discardHanded(unreceived.filter(({ key }) => !this.#owns(key)));
    if (!this.lease.isInTable && !this.lease.leaving) this.lease.renew();
    this.#early.release(table.version);
    this.#proceed();
  }

  #admit({ key, version, origin }: ActorRequest, context: CallContext, handler: BoundHandler, later: boolean): unknown {
    const { replica: { table }, self, settings: { maxActors } } = this.#parts;
    const { residents } = this;
    let slot = residents.slots.get(key);
    const shard = slot ? slot.shard : shardOf(key);
    const { owner, since, used } = table.placeOf(key, shard);
    if (owner !== self || since > version || this.isStopped || this.holdings.units.size === 0) throw MOVED;
    if (!slot && residents.slots.size >= maxActors) {
      const message =
        `it has ${maxActors} actors: add members, raise "maxActors", or give them a storage and less "idle"`;
      throw new HostRefusal("overloaded", "no", message);
    }
    slot ??= residents.slots.open(key);
    this.calls++;
    if (!used && !this.#hasQuorum) this.#used.add(shard);
    return residents.serve(slot, handler, context, origin, later);
  }

  #owns(key: string): boolean {
    const { replica, self } = this.#parts;
    return !this.isStopped && this.lease.isInTable && replica.table.placeOf(key).owner === self;
  }

  #mayStart(slot: Slot): boolean {
    const isAdmitted = this.admits === "all" || (this.admits === "nested" && slot.hasNestedCall);
    return isAdmitted && this.lease.isValid && !this.giver.holds(slot) &&
      ((slot.actor !== undefined && !slot.doubted) || this.holdings.isConfirmed(slot.shard));
  }

  #turnEnded(): void {
    if (this.#parts.replica.table.stragglers.size > 0) this.giver.wake();
    this.#parts.conditions.changed();
  }

  /** Goes on with whatever waited for a lease, a view or the table. */
  #proceed(): void {
    this.residents.scheduler.resume();
    this.giver.wake();
    this.#parts.conditions.changed();
  }

  /** Without a quorum, the other side of a split may have claimed records and set alarms. */
  #doubt(): void {
    if (!this.#store || !this.lease.isEndless) return;
    for (const slot of this.residents.slots) slot.doubted = slot.actor !== undefined;
    for (const unit of this.holdings.units.keys()) this.#search?.add(shardOf(unit));
  }

  async #join(): Promise<void> {
    try {
      this.lease.start(this.#store ? await this.#store.tokenFloor() : 0);
    } catch (cause) {
      if (this.isStopped) return;
      const { scope, settings } = this.#parts;
      const message = `Cannot host the actors "${settings.name}" yet. ${reasonOf(cause)}`;
      scope.report(new MusterError(cause instanceof MusterError ? cause.code : "storage-failed", message, { cause }));
      this.#joining.set(retryDelay(++this.#joinFailures, 250, 10_000));
    }
  }

  #discard(slots: readonly Slot[]): void {
    const states = new Map(
      slots.filter((slot) => slot.hasState).map((
        { key, actor, packed },
      ) => [key, actor ? actor.state : decodeOrNot(packed!.bytes)]),
    );
    this.#reportDiscard(states);
  }

  #reportDiscard(states: Map<string, unknown>): void {
    const { scope, settings } = this.#parts;
    if (states.size === 0 || this.isStopped) return;
    scope.reportDiscard({
      state: settings.name,
      block: "actors",
      updates: states.size,
      keys: [...states.keys()],
      value: states,
    });
  }
}

function decodeOrNot(bytes: Uint8Array): unknown {
  try {
    return msgpack.decode(bytes);
  } catch {
    return undefined;
  }
}

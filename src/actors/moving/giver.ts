/**
 * Hands over what the table wants elsewhere, one batch at a time: it stops the batch's turns, sends its states to the
 * taker, and then writes the move. Until that write the giver alone owns them, so a failure at any step loses nothing.
 */
import type { Member } from "../../api/member.ts";
import type { Clock } from "../../base/adapter.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import type { Scope } from "../../channel/scope.ts";
import type { Conditions } from "../common/conditions.ts";
import { actorEnded } from "../common/failures.ts";
import { OwnMethod } from "../common/protocol.ts";
import { retryDelay, SingleTimer } from "../common/timer.ts";
import { ActorInstance } from "../hosting/instance.ts";
import type { Residents } from "../hosting/residents.ts";
import type { Slot } from "../hosting/slot.ts";
import type { HostLease } from "../placement/lease.ts";
import type { TableReplica } from "../placement/replica.ts";
import { MOST_STRAGGLERS, shardOf, type TableWrite, type Unit } from "../placement/table.ts";
import type { Holdings } from "./holdings.ts";
import { type ParcelRow, slicesOfParcel } from "./parcel.ts";

/** A batch ends with the unit that takes it past one of these. They keep the wait of its callers short. */
const BATCH = { actors: 1000, bytes: 1024 * 1024, units: 256, staying: 500 };
const SLICE_BYTES = 256 * 1024;
const LEAST_SLICE_BYTES = 512;

export interface GiverParts {
  readonly scope: Pick<Scope, "call" | "view" | "report">;
  readonly clock: Clock;
  readonly self: string;
  readonly replica: TableReplica;
  readonly lease: HostLease;
  readonly holdings: Holdings;
  readonly residents: Residents;
  readonly conditions: Conditions;
  /** Has a taker that lacks the scope taken out of the table. */
  hasClosed(host: string): Promise<boolean>;
  /** Names a move. */
  nextGrant(): string;
}

interface MoveBatch {
  readonly taker: Member;
  readonly grant: string;
  readonly units: Unit[];
  /** The keys whose handlers run, and which stay behind. */
  readonly staying: string[];
  readonly slots: Slot[];
  readonly rows: ParcelRow[];
  bytes: number;
}

export class Giver {
  /** How many actors it has handed over. */
  moved = 0;
  readonly #parts: GiverParts;
  readonly #retry: SingleTimer;
  #inTransit = new Set<Unit>();
  #sliceBytes = SLICE_BYTES;
  #failures = 0;
  #state: "idle" | "working" | "stopped" = "idle";

  constructor(parts: GiverParts) {
    this.#parts = parts;
    this.#retry = new SingleTimer(parts.clock, () => this.wake());
  }

  /** The other hosts that are in the view and stay. */
  get takers(): Member[] {
    const { scope, replica, self } = this.#parts;
    return scope.view.members.filter(({ id }) => id !== self && replica.table.hosts.get(id)?.leaving === false);
  }

  /** Whether the slot must start no turn: it is on its way, or is a straggler that can follow now. */
  holds({ key, shard }: Slot): boolean {
    if (this.#parts.replica.table.stragglers.size === 0) return this.#inTransit.size > 0 && this.#inTransit.has(shard);
    if (!this.#parts.holdings.units.has(key)) return this.#inTransit.has(shard);
    return this.#inTransit.has(key) || (this.#failures === 0 && this.#takerOf(key) !== undefined);
  }

  /** To be called when there may be something to hand over. */
  wake(): void {
    if (this.#state !== "idle" || this.#retry.isSet) return;
    this.#state = "working";
    this.#parts.clock.defer(() => void this.#work());
  }

  stop(): void {
    this.#state = "stopped";
    this.#retry.cancel();
  }

  async #work(): Promise<void> {
    const { scope, residents, conditions } = this.#parts;
    while (this.#state === "working") {
      const step = this.#nextStep();
      if (!step) break;
      const failure = await step.then(() => undefined, (error) => error);
      if (this.#state !== "working") return;
      this.#failures = failure ? this.#failures + 1 : 0;
      residents.scheduler.resume();
      conditions.changed();
      if (!failure) continue;
      if (failure.code === "too-large") this.#sliceBytes = Math.max(this.#sliceBytes / 8, LEAST_SLICE_BYTES);
      if (this.#failures === 10) {
        const message = `Cannot hand actors over, and will go on trying: ${reasonOf(failure)}`;
        scope.report(new MusterError("state-failed", message, { cause: failure }));
      }
      this.#retry.set(retryDelay(this.#failures, 10, 2000));
      break;
    }
    if (this.#state === "working") this.#state = "idle";
  }

  #nextStep(): Promise<void> | undefined {
    const { lease, holdings: { units } } = this.#parts;
    if (!lease.isValid) return undefined;
    const home = [...units.keys()].filter((unit) => typeof unit === "string" && units.has(shardOf(unit))) as string[];
    if (home.length > 0) return this.#write({ kind: "absorb", keys: home.slice(0, BATCH.staying) });
    const batch = this.#nextBatch();
    return batch && this.#handOver(batch);
  }

  #takerOf(unit: Unit): Member | undefined {
    const { scope, replica, self, lease } = this.#parts;
    const shard = shardOf(unit);
    const target = replica.table.targets[shard];
    const taker = target === self ? undefined : scope.view.members.find(({ id }) => id === target);
    if (taker || !lease.leaving || target === self) return taker;
    // A leave cannot wait until the lease of a lost host has run out.
    const { takers } = this;
    return takers[shard % takers.length];
  }

  /** Stragglers come first, since their calls wait already. */
  #nextBatch(): MoveBatch | undefined {
    const { holdings, residents: { slots }, replica: { table } } = this.#parts;
    let batch: MoveBatch | undefined;
    for (const unit of [...holdings.units.keys()].reverse()) {
      const taker = this.#takerOf(unit);
      if (!taker || (batch && taker !== batch.taker)) continue;
      const all = slots.of(unit);
      const staying = all.filter(({ turn }) => turn).map(({ key }) => key);
      const room = typeof unit === "number"
        ? MOST_STRAGGLERS - table.stragglers.size - (batch?.staying.length ?? 0)
        : 0;
      if (staying.length > room) continue;
      batch ??= { taker, grant: this.#parts.nextGrant(), units: [], staying: [], slots: [], rows: [], bytes: 0 };
      batch.units.push(unit);
      batch.staying.push(...staying);
      for (const slot of all) if (!slot.turn) this.#pack(batch, slot);
      const isFull = batch.slots.length >= BATCH.actors || batch.bytes >= BATCH.bytes ||
        batch.units.length >= BATCH.units || batch.staying.length >= BATCH.staying;
      if (isFull) break;
    }
    return batch;
  }

  #pack(batch: MoveBatch, slot: Slot): void {
    const { residents, clock } = this.#parts;
    const packed = residents.tryPack(slot);
    slot.sent = { grant: batch.grant, packed };
    batch.slots.push(slot);
    if (!packed) return;
    batch.rows.push([
      slot.key,
      packed.bytes,
      packed.writer,
      slot.alarmAt === undefined ? undefined : slot.alarmAt - clock.now(),
    ]);
    batch.bytes += packed.bytes.length;
  }

  async #handOver({ taker, grant, units, staying, slots, rows }: MoveBatch): Promise<void> {
    const { scope, replica, holdings, lease } = this.#parts;
    const { version, hosts } = replica.table;
    const { instance } = hosts.get(taker.id)!;
    const held = units.map((unit) => holdings.units.get(unit)!.grant);
    const isUnchanged = (): boolean => units.every((unit, at) => holdings.units.get(unit)?.grant === held[at]);
    this.#inTransit = new Set(units);
    try {
      for (const slice of rows.length > 0 ? slicesOfParcel(grant, version, rows, this.#sliceBytes) : []) {
        await scope.call(taker, OwnMethod.take, slice);
      }
      if (this.#state === "stopped" || !lease.isValid || !isUnchanged()) return;
      // Now, since the taker may hear of the move first.
      const reason = actorEnded("moved to another member");
      for (const { actor } of slots) if (actor) ActorInstance.abort(actor, reason);
      await this.#write({ kind: "move", to: taker.id, instance, grant, units, staying });
      if (isUnchanged()) throw new MusterError("state-failed", `${taker.name} no longer takes them`);
      this.moved += rows.length;
    } catch (error) {
      if (error instanceof MusterError && error.code === "unknown-method") {
        this.#parts.hasClosed(taker.id).catch(() => {});
      }
      throw error;
    } finally {
      this.#inTransit = new Set();
      for (const slot of slots) slot.sent = undefined;
    }
  }

  /** Ends only once the table shows whether the write has been applied. One that failed may be, up to the next. */
  async #write(write: TableWrite): Promise<void> {
    const { replica, lease, conditions } = this.#parts;
    try {
      await replica.write(write);
    } catch (error) {
      const next = lease.renew();
      await conditions.until(() => lease.confirmed >= next || this.#state === "stopped");
      throw error;
    }
  }
}

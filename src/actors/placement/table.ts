/**
 * Which member owns which keys. Every member applies the same writes to its copy, in one order.
 *
 * A key belongs to one of a fixed number of shards, and a shard to a host. A key whose handler runs as its shard moves
 * stays behind as a _straggler_, with a place of its own, and follows later. So no move waits for a handler.
 *
 * Only its owner gives a place away, unless that one's lease has run out.
 */
import { hashText } from "../../blocks/common/hash.ts";
import { balance } from "./balance.ts";

export const SHARDS = 256;
export const MOST_STRAGGLERS = 10_000;

/** What moves as one: a shard by its number, or a straggler by its key. */
export type Unit = number | string;

/** Who has a unit. It is replaced, never changed. */
export interface Placement {
  /** The id of a host, or empty while there is none. */
  readonly owner: string;
  /** Names the write that gave it to its owner. States that were handed over came in a parcel of this name. */
  readonly grant: string;
  /** The table's version after that write. */
  readonly since: number;
  /** Whether it has held an actor since it last began empty. Only hosts without a lease say so. */
  readonly used: boolean;
}

/** A member that has handlers. */
export interface HostEntry {
  /** Tells apart the `Actors` of one name that a member makes one after another. */
  readonly instance: number;
  /** 0 without a quorum. */
  readonly leaseMs: number;
  /** The token that its last renewal got. */
  readonly token: number;
  readonly leaving: boolean;
}

export type TableWrite =
  /** Joins, or renews the lease. The host gets a token over `floor`. `seen` is the version of its table. */
  | { kind: "renew"; instance: number; leaseMs: number; floor: number; seen: number; leaving: boolean }
  | { kind: "quit" }
  /** Removes a host that has not renewed since `token`. It must be out of the view, or have closed its scope. */
  | { kind: "expire"; host: string; token: number; closed: boolean }
  | { kind: "move"; to: string; instance: number; grant: string; units: Unit[]; staying: string[] }
  /** Puts stragglers back into their shards. */
  | { kind: "absorb"; keys: string[] }
  | { kind: "used"; shards: number[] };

/** The message that carried a write, and whether a member is in the view in which it was delivered. */
export interface WriteOrigin {
  readonly from: string;
  readonly id: string;
  isPresent(member: string): boolean;
}

const NOWHERE: Placement = { owner: "", grant: "", since: 0, used: false };

export function shardOf(unit: Unit): number {
  return typeof unit === "number" ? unit : (hashText(unit) >>> 0) % SHARDS;
}

export class PlacementTable {
  /** The highest that has been given out. */
  token = 0;
  /** Rises with each change of the hosts or of an owner. */
  version = 0;
  readonly hosts: Map<string, HostEntry> = new Map();
  shards: Placement[] = Array(SHARDS).fill(NOWHERE);
  readonly stragglers: Map<string, Placement> = new Map();
  /** For each shard, the host that is to have it. All are empty while no host stays. */
  targets: string[] = Array(SHARDS).fill("");

  placeOf(key: string, shard: number = shardOf(key)): Placement {
    return (this.stragglers.size > 0 && this.stragglers.get(key)) || this.shards[shard];
  }

  placeOfUnit(unit: Unit): Placement | undefined {
    return typeof unit === "number" ? this.shards[unit] : this.stragglers.get(unit);
  }

  unitsOf(host: string): Map<Unit, Placement> {
    const all: [Unit, Placement][] = [...this.shards.entries(), ...this.stragglers];
    return new Map(all.filter(([, { owner }]) => owner === host));
  }

  apply(write: TableWrite, origin: WriteOrigin): void {
    const { from, id } = origin;
    if (write.kind === "renew") this.#renew(write, origin);
    else if (write.kind === "quit") this.#remove(from, id);
    else if (write.kind === "move") this.#move(write, origin);
    else if (write.kind === "absorb") this.#absorb(write.keys, from);
    else if (write.kind === "used") {
      for (const shard of write.shards) {
        if (this.shards[shard].owner === from) this.shards[shard] = { ...this.shards[shard], used: true };
      }
    } else if (this.hosts.get(write.host)?.token === write.token && (write.closed || !origin.isPresent(write.host))) {
      this.#remove(write.host, id);
    }
  }

  /** After a change of the hosts: sets the targets, and gives each shard without an owner to its own, empty. */
  rebalance(grant: string): void {
    const since = ++this.version;
    const staying = [...this.hosts].flatMap(([id, { leaving }]) => leaving ? [] : [id]);
    this.targets = balance(this.shards.map(({ owner }) => owner), staying);
    this.shards = this.shards.map((place, shard) =>
      this.hosts.has(place.owner) ? place : { owner: this.targets[shard], grant, since, used: false }
    );
  }

  #renew({ instance, leaseMs, floor, leaving }: TableWrite & { kind: "renew" }, { from, id }: WriteOrigin): void {
    if (this.hosts.get(from)?.instance !== instance) this.#remove(from, `${id}-`);
    const before = this.hosts.get(from);
    if (!before && leaving) return;
    this.token = Math.min(Math.max(this.token, floor) + 1, Number.MAX_SAFE_INTEGER);
    this.hosts.set(from, { instance, leaseMs, token: this.token, leaving });
    if (before?.leaving !== leaving) this.rebalance(id);
  }

  #remove(host: string, grant: string): void {
    if (!this.hosts.delete(host)) return;
    for (const [key, { owner }] of this.stragglers) if (owner === host) this.stragglers.delete(key);
    this.rebalance(grant);
  }

  #move({ to, instance, grant, units, staying }: TableWrite & { kind: "move" }, origin: WriteOrigin): void {
    const { from } = origin;
    const taker = this.hosts.get(to);
    if (taker?.instance !== instance || taker.leaving) return;
    // A write may be delivered in a later view than it was sent in, where its taker would never see it.
    if (!origin.isPresent(to)) return;
    if (units.some((unit) => this.placeOfUnit(unit)?.owner !== from)) return;
    if (this.stragglers.size + staying.length > MOST_STRAGGLERS) return;
    const since = ++this.version;
    for (const key of staying) if (this.placeOf(key).owner === from) this.stragglers.set(key, this.placeOf(key));
    for (const unit of units) {
      const place = { ...this.placeOfUnit(unit)!, owner: to, grant, since };
      if (typeof unit === "number") this.shards[unit] = place;
      else this.stragglers.set(unit, place);
    }
  }

  #absorb(keys: readonly string[], from: string): void {
    this.version++;
    for (const key of keys) {
      if (this.placeOf(key).owner === from && this.shards[shardOf(key)].owner === from) this.stragglers.delete(key);
    }
  }
}

/** Keeps a host's actors in step with the table: drops those of what it has lost, and takes in those of what it has gained. */
import { actorEnded, keyLost } from "../common/failures.ts";
import type { Residents } from "../hosting/residents.ts";
import type { Slot } from "../hosting/slot.ts";
import type { HostLease } from "../placement/lease.ts";
import { type Placement, type PlacementTable, shardOf, SHARDS, type Unit } from "../placement/table.ts";
import type { ParcelInbox } from "./parcel.ts";
import type { Receipts } from "./receipts.ts";

export interface HoldingsParts {
  readonly self: string;
  readonly lease: HostLease;
  readonly residents: Residents;
  readonly inbox: ParcelInbox;
  readonly receipts: Receipts;
  gained(shard: number): void;
  discard(slots: readonly Slot[]): void;
}

export class Holdings {
  /** As of the last `update`. */
  units: ReadonlyMap<Unit, Placement> = new Map();
  readonly #parts: HoldingsParts;
  /** The keys of its shards that have stayed behind with others. */
  #elsewhere = new Set<string>();
  /** For each shard, the renewal that must be confirmed before an actor starts in it. */
  readonly #needs: number[] = Array(SHARDS).fill(Infinity);

  constructor(parts: HoldingsParts) {
    this.#parts = parts;
  }

  /** Whether a quorum has confirmed a write that follows the shard's grant, which gave a token over all earlier ones. */
  isConfirmed(shard: number): boolean {
    return this.#parts.lease.confirmed >= this.#needs[shard];
  }

  /** The table has been replaced, so every shard needs a new token. */
  distrust(): void {
    this.#needs.fill(this.#parts.lease.renew());
  }

  update(table: PlacementTable): void {
    const { self, lease, inbox, residents } = this.#parts;
    const [before, wereElsewhere] = [this.units, this.#elsewhere];
    const units = this.units = lease.isInTable ? table.unitsOf(self) : new Map<Unit, Placement>();
    this.#elsewhere = new Set([...table.stragglers.keys()].filter((key) => !units.has(key) && units.has(shardOf(key))));
    const changed = [...before].filter(([unit, { grant }]) => units.get(unit)?.grant !== grant).map(([unit]) => unit);
    this.#dropLost(table, before, [...changed, ...this.#elsewhere]);
    const gained = [...units].filter(([unit, { grant }]) =>
      (before.get(unit) ?? before.get(shardOf(unit)))?.grant !== grant
    );
    for (const grant of new Set(gained.map(([, { grant }]) => grant))) {
      for (const [key, bytes, writer, alarmInMs] of inbox.take(grant) ?? []) {
        const { owner, grant: actual } = table.placeOf(key);
        if (owner === self && actual === grant) residents.adopt(key, { bytes, writer }, alarmInMs);
      }
    }
    inbox.prune(table);
    const returned = [...wereElsewhere].filter((key) => !this.#elsewhere.has(key) && units.has(shardOf(key)));
    for (const shard of new Set([...gained.map(([unit]) => unit), ...returned].map(shardOf))) {
      this.#needs[shard] = lease.renew();
      this.#parts.gained(shard);
    }
  }

  #dropLost(table: PlacementTable, before: ReadonlyMap<Unit, Placement>, suspects: readonly Unit[]): void {
    const { residents, receipts } = this.#parts;
    const { units } = this;
    const isKept = ({ key, shard, sent }: Slot): boolean => {
      const now = units.get(table.stragglers.has(key) ? key : shard);
      if (!now) return false;
      if (now.grant === (before.get(key) ?? before.get(shard))?.grant) return true;
      // A straggler that has been put back into a shard which this host had already.
      return sent === undefined && before.has(key) && now.grant === before.get(shard)?.grant;
    };
    const lost = [...new Set(suspects.flatMap((unit) => residents.slots.of(unit)))].filter((slot) => !isKept(slot));
    if (lost.length === 0) return;
    const hasMoved = ({ key, sent }: Slot): boolean => sent?.grant === table.placeOf(key).grant;
    this.#parts.discard(lost.filter((slot) => !hasMoved(slot)));
    for (const { key, sent, alarmAt } of lost.filter(hasMoved)) {
      if (sent!.packed) receipts.expect({ key, packed: sent!.packed, alarmAt, place: table.placeOf(key) });
    }
    const [moved, taken] = [actorEnded("moved to another member"), keyLost()];
    for (const slot of lost) residents.remove(slot, hasMoved(slot) ? moved : taken);
  }
}

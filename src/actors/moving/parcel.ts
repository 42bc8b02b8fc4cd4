/** The states that go with a move. They reach the taker before the write that moves their keys, in slices. */
import { z } from "zod";
import { concatBytes } from "../../base/bytes.ts";
import { MusterError } from "../../base/errors.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { actorKey, identifier } from "../common/protocol.ts";
import type { PlacementTable } from "../placement/table.ts";

/** One actor. `alarmInMs` counts from when the parcel was made, so the alarm is late by the time that the move takes. */
export type ParcelRow = [key: string, state: Uint8Array, writer: string | undefined, alarmInMs: number | undefined];

/** `version` is that of the giver's table, which shows all its earlier moves. */
export type ParcelSlice = [grant: string, version: number, index: number, isLast: boolean, bytes: Uint8Array];

/** How many parcels are kept whose givers have gone. A merge may yet bring a table that has their moves. */
const MOST_ORPHANS = 4;

const bytes = z.instanceof(Uint8Array);
const sliceSchema = z.tuple([identifier, z.int(), z.int(), z.boolean(), bytes]);
const rowsSchema = z.array(z.tuple([actorKey, bytes, z.string().optional(), z.number().optional()]));

export function slicesOfParcel(grant: string, version: number, rows: ParcelRow[], sliceBytes: number): ParcelSlice[] {
  const whole = msgpack.encode(rows);
  const count = Math.ceil(whole.length / sliceBytes);
  return Array.from({ length: count }, (_, index): ParcelSlice => {
    return [grant, version, index, index === count - 1, whole.subarray(index * sliceBytes, (index + 1) * sliceBytes)];
  });
}

interface ReceivedParcel {
  readonly giver: string;
  readonly slices: Uint8Array[];
  rows?: ParcelRow[];
  /** A table of this version that does not name it never will. */
  obsoleteAt: number;
}

/** The parcels that wait at a taker for their moves. A giver has one under way at a time. */
export class ParcelInbox {
  readonly #parcels = new Map<string, ReceivedParcel>();

  /** Throws for a slice that is malformed or out of order. */
  receive(giver: string, input: unknown): void {
    const [grant, version, index, isLast, bytes] = sliceSchema.parse(input);
    if (index === 0) {
      for (const [name, older] of this.#parcels) {
        if (older.giver !== giver) continue;
        if (older.rows) older.obsoleteAt = Math.min(older.obsoleteAt, version);
        else this.#parcels.delete(name);
      }
      this.#parcels.set(grant, { giver, slices: [], obsoleteAt: Infinity });
    }
    const parcel = this.#parcels.get(grant);
    if (parcel?.giver !== giver || parcel.slices.length !== index) {
      throw new MusterError("state-failed", "The start of these actors' states is missing");
    }
    parcel.slices.push(bytes.slice());
    if (isLast) parcel.rows = rowsSchema.parse(msgpack.decode(concatBytes(parcel.slices.splice(0)))) as ParcelRow[];
  }

  /** The rows of a parcel, once. */
  take(grant: string): ParcelRow[] | undefined {
    const rows = this.#parcels.get(grant)?.rows;
    this.#parcels.delete(grant);
    return rows;
  }

  /** Forgets those whose moves have failed. To be called once those that `table` names have been taken. */
  prune(table: PlacementTable): void {
    const orphans: string[] = [];
    for (const [grant, { giver, obsoleteAt, rows }] of this.#parcels) {
      const isOrphan = !table.hosts.has(giver);
      if (table.version >= obsoleteAt || (isOrphan && !rows)) this.#parcels.delete(grant);
      else if (isOrphan) orphans.push(grant);
    }
    for (const grant of orphans.slice(0, -MOST_ORPHANS)) this.#parcels.delete(grant);
  }
}

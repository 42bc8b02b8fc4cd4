/** How the table and its writes travel. */
import { z } from "zod";
import { LONGEST_TIMER_MS } from "../../base/checks.ts";
import { actorKey, identifier } from "../common/protocol.ts";
import { type HostEntry, type Placement, PlacementTable, SHARDS, type TableWrite, type Unit } from "./table.ts";

/** A table as plain data. */
export interface TableSnapshot {
  readonly token: number;
  readonly version: number;
  readonly hosts: [string, HostEntry][];
  readonly shards: Placement[];
  readonly stragglers: [string, Placement][];
  readonly targets: string[];
}

const count = z.int().nonnegative();
const shard = count.max(SHARDS - 1);
const leaseMs = z.number().min(0).max(LONGEST_TIMER_MS);
const place = z.object({ owner: identifier, grant: identifier, since: count, used: z.boolean() });

export const units: z.ZodType<Unit[], Unit[]> = z.array(z.union([shard, actorKey]));

export const tableWrite: z.ZodType<TableWrite, TableWrite> = z.discriminatedUnion("kind", [
  z.object({ kind: z.literal("renew"), instance: count, leaseMs, floor: count, seen: count, leaving: z.boolean() }),
  z.object({ kind: z.literal("quit") }),
  z.object({ kind: z.literal("expire"), host: identifier, token: count, closed: z.boolean() }),
  z.object({
    kind: z.literal("move"),
    to: identifier,
    instance: count,
    grant: identifier,
    units,
    staying: z.array(actorKey),
  }),
  z.object({ kind: z.literal("absorb"), keys: z.array(actorKey) }),
  z.object({ kind: z.literal("used"), shards: z.array(shard) }),
]);

export const tableSnapshot: z.ZodType<TableSnapshot, TableSnapshot> = z.object({
  token: count,
  version: count,
  hosts: z.array(z.tuple([identifier, z.object({ instance: count, leaseMs, token: count, leaving: z.boolean() })])),
  shards: z.array(place).length(SHARDS),
  stragglers: z.array(z.tuple([actorKey, place])),
  targets: z.array(identifier).length(SHARDS),
});

export function snapshotOf({ token, version, hosts, shards, stragglers, targets }: PlacementTable): TableSnapshot {
  return { token, version, hosts: [...hosts], shards: [...shards], stragglers: [...stragglers], targets };
}

export function tableOf({ token, version, hosts, shards, stragglers, targets }: TableSnapshot): PlacementTable {
  const table = Object.assign(new PlacementTable(), { token, version, shards: [...shards], targets });
  for (const [id, host] of hosts) table.hosts.set(id, host);
  for (const [key, place] of stragglers) table.stragglers.set(key, place);
  return table;
}

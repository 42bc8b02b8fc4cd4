import { type PlacementTable, shardOf } from "./table.ts";

/**
 * Makes the winner's table that of the merged group. It keeps its owners, except for a shard that only a loser has
 * used: so a stall, or a group that formed by mistake, costs no actor that the other side never called. A host with a
 * lease loses nothing this way, since it may be at work.
 */
export function mergeTables([winner, ...losers]: PlacementTable[]): PlacementTable {
  for (const loser of losers) {
    winner.token = Math.max(winner.token, loser.token);
    winner.version = Math.max(winner.version, loser.version);
    if ([winner, loser].every(({ hosts }) => [...hosts.values()].every(({ leaseMs }) => leaseMs === 0))) {
      takeUsedShards(winner, loser);
    }
  }
  winner.rebalance(`merge.${winner.version}`);
  return winner;
}

function takeUsedShards(winner: PlacementTable, loser: PlacementTable): void {
  const straggling = new Set([...winner.stragglers.keys()].map(shardOf));
  const taken = new Set(
    [...loser.shards.keys()].filter((shard) =>
      loser.shards[shard].used && !winner.shards[shard].used && !straggling.has(shard)
    ),
  );
  const since = winner.version + 1;
  for (const [unit, place] of [...loser.shards.entries(), ...loser.stragglers]) {
    const host = loser.hosts.get(place.owner);
    if (!taken.has(shardOf(unit)) || !host) continue;
    if (!winner.hosts.has(place.owner)) winner.hosts.set(place.owner, host);
    if (typeof unit === "number") winner.shards[unit] = { ...place, since };
    else winner.stragglers.set(unit, { ...place, since });
  }
}

/**
 * Says which host is to have each shard. The hosts' shares differ by at most one, and no shard moves that need not. With
 * no hosts, every target is empty.
 */
export function balance(owners: readonly string[], hosts: readonly string[]): string[] {
  if (hosts.length === 0) return owners.map(() => "");
  const owned = new Map(hosts.map((host) => [host, 0]));
  for (const owner of owners) if (owned.has(owner)) owned.set(owner, owned.get(owner)! + 1);
  const [share, extra] = [Math.floor(owners.length / hosts.length), owners.length % hosts.length];
  const fullestFirst = hosts.toSorted((a, b) => owned.get(b)! - owned.get(a)!);
  const room = new Map(fullestFirst.map((host, rank) => [host, share + (rank < extra ? 1 : 0)]));
  const take = (host: string): boolean => (room.get(host) ?? 0) > 0 && !!room.set(host, room.get(host)! - 1);
  const kept = owners.map(take);
  return owners.map((owner, shard) => kept[shard] ? owner : fullestFirst.find(take)!);
}

/** The blocks of a channel. There may be thousands, so all are counted and only the most telling are listed. */
import type { View } from "../api/member.ts";
import { blocksOf, storedScopesOf } from "../channel/block_list.ts";
import type { BlocksStatus, BlockStatus, Monitored, StorageStatus } from "./status.ts";

const MOST_OF_A_KIND = 50;
const KINDS = ["leader", "lock", "lock-manager", "map", "counter"] as const;

export function blocksStatusOf(channel: Monitored, view: View | undefined): BlocksStatus {
  // Outside a primary view the copy may name a holder whom the rest of the group has replaced.
  const members = new Map(view?.primary ? view.members.map(({ id, name }) => [id, { id, name }]) : []);
  const all = Array.from(blocksOf(channel), ({ block, scope }): BlockStatus => {
    const { holder, ...figures } = block.summary();
    const kind = block.kind as BlockStatus["kind"];
    return {
      kind,
      name: block.name,
      scope,
      ...figures,
      holder: holder === undefined ? undefined : members.get(holder),
    };
  });
  const byKind = KINDS.map((kind) => all.filter((block) => block.kind === kind));
  const [leader, lock, managers, map, counter] = byKind.map(({ length }) => length);
  return {
    counts: { leader, lock, "lock-manager": managers, map, counter },
    entries: all.reduce((sum, { entries = 0 }) => sum + entries, 0),
    bytes: all.reduce((sum, { bytes = 0 }) => sum + bytes, 0),
    listed: byKind.flatMap((blocks) => blocks.sort((a, b) => weightOf(b) - weightOf(a)).slice(0, MOST_OF_A_KIND)),
  };
}

export function storageStatusOf(channel: Monitored): StorageStatus {
  const all = [...storedScopesOf(channel)];
  return {
    stored: all.length,
    behind: all.filter(({ fault }) => fault !== undefined).length,
    refusing: all.filter(({ refusing }) => refusing).length,
    behindMs: Math.round(all.reduce((most, { behindMs }) => Math.max(most, behindMs), 0)),
  };
}

/** Large maps come first, and the locks that are most sought after. */
function weightOf({ bytes = 0, waiting = 0, held = 0, holder }: BlockStatus): number {
  return bytes + waiting + held + (holder ? 1 : 0);
}

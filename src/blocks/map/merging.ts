/**
 * What a map keeps of a copy that has lost a merge, unless that is by entries.
 *
 * | Parting     | The winner takes                                    | Unless it has                   |
 * | ----------- | --------------------------------------------------- | ------------------------------- |
 * | `split`     | the entries that the loser's members own            | the key, or has written it since |
 * | `returned`  | those, and what the loser has set or deleted since  | written the key since           |
 * | `unrelated` | every entry                                         | the key                         |
 *
 * A deletion counts for nothing between unrelated copies, since it was not aimed at the other's entry.
 */
import type { Parting } from "../../features/state/block_state.ts";
import type { Contents } from "./contents.ts";
import { type BareEntry, baseStampOf, type MapEntry, sameBytes } from "./entry.ts";
import { includesShares, type IncrementShare, liveShares } from "./tally.ts";
import { rankOf, type Tombstone } from "./tombstones.ts";

/** Whether the loser offers an entry or a tombstone. */
export function isOffered({ kind, byEntries, loserSince, members }: Parting, item: BareEntry | Tombstone): boolean {
  // Also the old ones, since an entry that the loser lacks may be one whose deletion it has forgotten.
  if (byEntries) return true;
  const isNew = kind === "returned" && item.position > loserSince;
  if (!("buffer" in item)) return isNew && item.owner === undefined;
  return item.owner === undefined ? isNew || kind === "unrelated" : members.includes(item.owner);
}

export function takesEntry<V>(winner: Contents<V>, parting: Parting, { key, owner, position }: BareEntry): boolean {
  const { kind, winnerSince, loserSince } = parting;
  const held = winner.entries.get(key);
  if (kind === "unrelated") return !held;
  if (held) return kind === "returned" && position > loserSince && isSeen(parting, held.position);
  const { cleared, forgotten } = winner.marks;
  const tombstone = winner.tombstoneOf(key);
  // The winner's last word on the key was this owner's own entry.
  if (tombstone?.owner !== undefined && tombstone.owner === owner) return true;
  if (cleared > winnerSince) return false;
  if (tombstone) return isSeen(parting, tombstone.position);
  // An entry from the common past went somehow. With no tombstone to tell how, it may have been deleted.
  return position > loserSince || forgotten <= winnerSince;
}

export function takesDeletion<V>(winner: Contents<V>, parting: Parting, key: string): boolean {
  return isSeen(parting, (winner.entries.get(key) ?? winner.tombstoneOf(key))?.position ?? 0);
}

/** Whether the loser has seen the winner's write at this position. */
export function isSeen({ winnerSince, seenMerges }: Parting, position: number): boolean {
  return position <= winnerSince || seenMerges.includes(position);
}

/** The position of the last write to a key, if the copy remembers one. */
export function lastWriteOf<V>(contents: Contents<V>, key: string): number {
  return (contents.entries.get(key) ?? contents.tombstoneOf(key))?.position ?? Infinity;
}

/** Whether the loser wrote `entry` after `since`, and `next` does not show it. */
export function isUndone<V>(entry: MapEntry<V>, since: number, next: Contents<V>): boolean {
  // What was written beside an older member has position 0, and is in no common past if there is none.
  if (since > 0 && entry.position <= since) return false;
  const kept = next.entries.get(entry.key);
  if (!kept) return true;
  if (!kept.amendments?.base) return !sameBytes(kept, entry);
  // More increments on top undo nothing.
  return entry.amendments?.base ? !includesShares(countedIn(kept), countedIn(entry)) : rankOf(kept) !== rankOf(entry);
}

/** Whether `next` has the entry with less time to live. */
export function isShortened<V>(entry: MapEntry<V>, since: number, next: Contents<V>): boolean {
  const deadline = next.entries.get(entry.key)?.deadline ?? Infinity;
  return entry.position > since && deadline < (entry.deadline ?? Infinity);
}

function countedIn(entry: BareEntry): IncrementShare[] {
  return liveShares(entry.amendments!.shares, baseStampOf(entry), entry.amendments!.base);
}

/** Whether the loser deleted a key after `since`, for which the next copy has `entry`. */
export function isRevived<V>(entry: MapEntry<V>, since: number, loser: Contents<V>): boolean {
  if (loser.entries.has(entry.key)) return false;
  const tombstone = loser.tombstoneOf(entry.key);
  if (tombstone) return tombstone.owner === undefined && !tombstone.lapsed && tombstone.position > since;
  // The loser once had an entry of the common past, and only a deletion removes one that has no owner.
  return loser.marks.forgotten > since && entry.position <= since && entry.owner === undefined;
}

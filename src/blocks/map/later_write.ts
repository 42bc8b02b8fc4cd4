/**
 * What a merge by entries makes of one key, from what each of two copies has on it.
 *
 * Records have one order: by the stamp of the write that set or deleted the key, then by that of a `replace`, and last by
 * that of a `touch`. The later stands, and the increments of both that came after it are added. Neither step depends on
 * which copy is which, or on the order of several merges.
 */
import { msgpack } from "../../codec/msgpack.ts";
import { type BareEntry, baseStampOf, numberIn, whole } from "./entry.ts";
import { type Base, bounded, joinShares, liveShares, NO_AMENDMENTS, sumOf } from "./tally.ts";
import { rankOf, type Tombstone } from "./tombstones.ts";

export type Item = BareEntry | Tombstone;

export function isEntry(item: Item): item is BareEntry {
  return "buffer" in item;
}

/** Gives `ours` itself if that is the result. */
export function join(ours: Item, theirs: Item): Item {
  // An owner has only been out of the other side's sight.
  if (ours.owner !== undefined && ours.owner === theirs.owner && isEntry(ours) !== isEntry(theirs)) {
    return isEntry(ours) ? ours : theirs;
  }
  const [later, earlier] = (compareBases(ours, theirs) || compareUses(ours, theirs)) >= 0
    ? [ours, theirs]
    : [theirs, ours];
  if (!earlier.amendments?.shares.length) return later;
  const { replaced, shares: own } = later.amendments ?? NO_AMENDMENTS;
  const shares = joinShares(own, earlier.amendments.shares);
  const since = baseStampOf(later);
  const base = baseOf(later);
  const live = liveShares(shares, since, base);
  if (live.length === 0) return { ...later, amendments: bounded({ replaced, base: undefined, shares }, since) };
  const counted = [later, earlier].filter(isEntry).filter((entry) =>
    entry === later || liveShares(entry.amendments!.shares, since, base).length > 0
  );
  const deadline = Math.max(...counted.map(({ deadline = Infinity }) => deadline));
  return {
    ...whole(msgpack.encode(sumOf(base, live))),
    key: later.key,
    owner: isEntry(later) ? later.owner : undefined,
    position: later.position,
    born: later.position,
    written: later.written,
    used: Math.max(later.used, earlier.used),
    amendments: bounded({ replaced, base, shares }, since),
    deadline: Number.isFinite(deadline) ? deadline : undefined,
  };
}

/** The same record by a clock that is ahead of its own by `shift`. */
export function shifted<T extends Item>(item: T, shift: number): T {
  if (shift === 0) return item;
  const move = (stamp: number): number => shiftStamp(stamp, shift);
  const { amendments: before } = item;
  const amendments = before && {
    replaced: move(before.replaced),
    base: before.base && { ...before.base, folded: move(before.base.folded) },
    shares: before.shares.map((share) => ({ ...share, at: move(share.at) })),
  };
  const deadline = isEntry(item) && { deadline: item.deadline && move(item.deadline) };
  return { ...item, written: move(item.written), used: move(item.used), amendments, ...deadline };
}

export function shiftStamp(stamp: number, shift: number): number {
  return stamp && Math.min(Math.max(stamp + shift, 1), Number.MAX_SAFE_INTEGER);
}

function compareBases(a: Item, b: Item): number {
  const [ours, theirs] = [a.amendments ?? NO_AMENDMENTS, b.amendments ?? NO_AMENDMENTS];
  return a.written - b.written || ours.replaced - theirs.replaced || rankOf(a) - rankOf(b) ||
    (ours.base?.folded ?? -1) - (theirs.base?.folded ?? -1);
}

/** Of one write, what has lapsed comes after the entry, unless that has been touched since. */
function compareUses(a: Item, b: Item): number {
  const endOf = (item: Item): number => isEntry(item) ? item.deadline ?? Number.MAX_SAFE_INTEGER : 2 ** 53;
  return a.used - b.used || endOf(a) - endOf(b);
}

/** A value that is no number counts as 0 under later increments. */
function baseOf(item: Item): Base {
  const value = isEntry(item) ? numberIn(item) : 0;
  return item.amendments?.base ?? { value: Number.isFinite(value) ? value! : 0, rank: rankOf(item), folded: 0 };
}

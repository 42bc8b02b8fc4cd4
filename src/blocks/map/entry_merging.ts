/**
 * What a merge by entries makes of the winner's copy, given all of a loser's.
 *
 * Stamps decide only between writes that were made apart. Positions tell which those are, and also stand in for the
 * tombstones that a copy has had to give up:
 *
 * | One copy has an entry, the other nothing, and     | The entry                                        |
 * | ------------------------------------------------- | ------------------------------------------------ |
 * | the other has forgotten no write since they parted | stays                                            |
 * | the key was made since they parted                | stays                                            |
 * | the entry is as it was when they parted           | goes, since the other must have removed it       |
 * | it has been written since                         | stays only if that was after all forgotten writes |
 *
 * Between unrelated copies a deletion counts for nothing, since it was not aimed at the other's entry.
 */
import type { Parting } from "../../features/state/block_state.ts";
import type { Marks } from "./contents.ts";
import { type BareEntry, isOverdue, lastStampOf } from "./entry.ts";
import { isEntry, type Item, join } from "./later_write.ts";
import { isSeen } from "./merging.ts";
import { deletion, remainsOf } from "./tombstones.ts";

/** One of the two copies. */
interface MergeSide {
  readonly marks: Marks;
  /** Whether the other has seen this one's write at a position. */
  isShared(position: number): boolean;
}

export class EntryMerge {
  readonly #parting: Parting;
  readonly #winner: MergeSide;
  readonly #loser: MergeSide;
  readonly #time: number;

  /** The loser's stamps must be by the winner's clock, which reads `time` at the merge. */
  constructor(parting: Parting, winner: Marks, loser: Marks, time: number) {
    this.#time = time;
    this.#parting = parting;
    this.#winner = { marks: winner, isShared: (position) => isSeen(parting, position) };
    this.#loser = { marks: loser, isShared: (position) => position <= parting.loserSince };
  }

  /** Whether the loser's want of a key can tell anything. */
  get removesUnnamed(): boolean {
    const { marks: { cleared, forgotten }, isShared } = this.#loser;
    return this.#parting.kind !== "unrelated" && !(isShared(cleared) && isShared(forgotten));
  }

  /** The record that a key is to have. It is `ours` itself if nothing changes. */
  resolve(ours: Item | undefined, offered: Item | undefined): Item | undefined {
    const { kind, members } = this.#parting;
    const isOrphan = offered && isEntry(offered) && offered.owner !== undefined && !members.includes(offered.owner);
    const theirs = isOrphan ? remainsOf(offered, "owner-left") : offered;
    if (kind === "unrelated") {
      return !this.#isLive(theirs) ? ours : this.#isLive(ours) ? join(ours, theirs) : theirs;
    }
    if (!theirs) return ours && isEntry(ours) ? survivor(ours, this.#winner, this.#loser) : ours;
    if (!ours) {
      if (!isEntry(theirs)) return this.#loser.isShared(theirs.position) ? undefined : theirs;
      const kept = survivor(theirs, this.#loser, this.#winner);
      return isEntry(kept) ? kept : undefined;
    }
    const [isOursOld, isTheirsOld] = [this.#winner.isShared(ours.position), this.#loser.isShared(theirs.position)];
    const hasOneOwner = ours.owner !== undefined && ours.owner === theirs.owner;
    const later = isOursOld === isTheirsOld || hasOneOwner ? this.#join(ours, theirs) : isOursOld ? theirs : ours;
    return afterClear(later, Math.max(this.#winner.marks.clearedAt, this.#loser.marks.clearedAt));
  }

  /** The winner's marks afterwards, from those that it has come to. */
  marks(own: Marks, position: number): Marks {
    if (this.#parting.kind === "unrelated") return own;
    const { marks: { cleared, clearedAt, forgotten, forgottenAt }, isShared } = this.#loser;
    return {
      ...own,
      ...!isShared(cleared) && { cleared: position, clearedAt: Math.max(own.clearedAt, clearedAt) },
      ...!isShared(forgotten) && { forgotten: position, forgottenAt: Math.max(own.forgottenAt, forgottenAt) },
    };
  }

  /** A copy that could not sweep still has the counts that have expired, which must not add to the next under their key. */
  #join(ours: Item, theirs: Item): Item {
    const swept = (item: Item): Item =>
      isEntry(item) && item.amendments?.base && isOverdue(item, this.#time) ? remainsOf(item, "expired") : item;
    // Watchers are to hear of an expiry from the sweep.
    return this.#isLive(ours) || this.#isLive(theirs) ? join(swept(ours), swept(theirs)) : join(ours, theirs);
  }

  #isLive(item: Item | undefined): item is BareEntry {
    return item !== undefined && isEntry(item) && !isOverdue(item, this.#time);
  }
}

/** What becomes of an entry of which the other copy has no record. */
function survivor(entry: BareEntry, own: MergeSide, { marks, isShared }: MergeSide): Item {
  const mayBeRemoved = !isShared(marks.forgotten) && own.isShared(entry.born) && entry.owner === undefined;
  const isRemoved = own.isShared(entry.position) || entry.written <= marks.forgottenAt;
  if (mayBeRemoved && isRemoved) return deletion(entry.key, entry.position, lastStampOf(entry) + 1);
  return isShared(marks.cleared) ? entry : afterClear(entry, marks.clearedAt);
}

function afterClear(item: Item, clearedAt: number): Item {
  return isEntry(item) && item.written <= clearedAt ? join(item, deletion(item.key, item.position, clearedAt)) : item;
}

/**
 * What lets a merge add up the increments of one key, and count each once.
 *
 * A _share_ is the sum of a run of one writer's increments, so of two versions of a share the later holds the earlier.
 * It is _live_ if it has grown since the key was last set or deleted. Such a write notes how much of each share it has
 * undone, and a counter's value is what that write left, its _base_, and the rest of each live share.
 */

export interface IncrementShare {
  readonly writer: string;
  /** The number of the writer's message with its first increment. */
  readonly from: number;
  /** Rises with each increment. */
  readonly to: number;
  readonly sum: number;
  /** Its `sum` and `to` as a set or a deletion last found them, or 0. */
  readonly undone: number;
  readonly undoneTo: number;
  /** The stamp of its last increment. */
  readonly at: number;
}

/** What a counter's increments were added to. */
export interface Base {
  readonly value: number;
  /** That of the entry or tombstone. */
  readonly rank: number;
  /** The stamp of the last share that was given up, and is in `value`, or 0. */
  readonly folded: number;
}

/** What has happened to a key since it was set or deleted. Most keys have none. */
export interface Amendments {
  /** The stamp of the last `replace`, or 0. */
  readonly replaced: number;
  /** Present if a share is live. */
  readonly base: Base | undefined;
  /** The least recently written first. */
  readonly shares: readonly IncrementShare[];
}

/** Only the newest shares grow. Several times the members of a large group. All members must agree on it. */
export const OPEN_SHARES = 128;
/** A share that one side has given up must not grow on another, or a merge would count all of it again. */
export const MOST_SHARES: number = 2 * OPEN_SHARES;
/** About what a share takes, in memory and in a slice. */
export const SHARE_BYTES = 96;
export const NO_AMENDMENTS: Amendments = { replaced: 0, base: undefined, shares: [] };

/** After a write that overrides all increments so far. */
export function undone(before: Amendments | undefined, replaced = 0): Amendments | undefined {
  if (replaced === 0 && !before?.shares.length) return undefined;
  return {
    replaced,
    base: undefined,
    shares: before?.shares.map((share) => ({ ...share, undone: share.sum, undoneTo: share.to })) ?? [],
  };
}

/** `since` is the stamp of the base's write. */
export function incremented(
  { replaced, shares }: Amendments,
  base: Base,
  since: number,
  increment: { writer: string; number: number; amount: number; at: number },
): Amendments {
  const { writer, number, amount, at } = increment;
  const index = shares.findLastIndex((share) => share.writer === writer);
  const last = index >= shares.length - OPEN_SHARES ? shares[index] : undefined;
  // A merge can leave a share that is not live, and yet not undone. To go on with it would bring that back.
  const run = last && (last.at > since || last.undoneTo === last.to) ? last : undefined;
  const next = shares.filter((share) => share !== run);
  next.push({
    writer,
    from: run?.from ?? number,
    to: (run?.to ?? 0) + 1,
    sum: (run?.sum ?? 0) + amount,
    undone: run?.undone ?? 0,
    undoneTo: run?.undoneTo ?? 0,
    at,
  });
  return bounded({ replaced, base, shares: next }, since);
}

/** The later version of each share, with all undone that either copy has undone. */
export function joinShares(ours: readonly IncrementShare[], others: readonly IncrementShare[]): IncrementShare[] {
  const idOf = ({ writer, from }: IncrementShare): string => `${writer} ${from}`;
  const byId = new Map(ours.map((share) => [idOf(share), share]));
  for (const share of others) {
    const known = byId.get(idOf(share)) ?? share;
    const later = (share.to - known.to || share.at - known.at) > 0 ? share : known;
    const { undone, undoneTo } = share.undoneTo > known.undoneTo ? share : known;
    byId.set(idOf(share), { ...later, undone, undoneTo });
  }
  return [...byId.values()].sort((a, b) => a.at - b.at || (idOf(a) < idOf(b) ? -1 : 1));
}

export function liveShares(shares: readonly IncrementShare[], since: number, base: Base | undefined): IncrementShare[] {
  return shares.filter(({ at }) => at > since && at > (base?.folded ?? 0));
}

export function sumOf(base: Base, live: readonly IncrementShare[]): number {
  return live.reduce((total, { sum, undone }) => total + (sum - undone), base.value);
}

/** Gives up the oldest shares. Those that are live go into the base. */
export function bounded(amendments: Amendments, since: number): Amendments {
  const { replaced, base, shares } = amendments;
  if (shares.length <= MOST_SHARES) return amendments;
  const live = liveShares(shares.slice(0, -MOST_SHARES), since, base);
  const next = base && live.length > 0 ? { value: sumOf(base, live), rank: base.rank, folded: live.at(-1)!.at } : base;
  return { replaced, base: next, shares: shares.slice(-MOST_SHARES) };
}

/** Whether `kept` still counts every increment that `lost` does. */
export function includesShares(kept: readonly IncrementShare[], lost: readonly IncrementShare[]): boolean {
  return lost.every(({ writer, from, to }) =>
    kept.some((share) => share.writer === writer && share.from === from && share.to >= to)
  );
}

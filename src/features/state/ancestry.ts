/**
 * The record of which updates a copy holds.
 *
 * Members that are current at the start of an epoch have equal copies, and then take the same updates. So a copy is
 * described by a list of _segments_: for each epoch in which it took updates, how many. Two copies that have a segment
 * in common were equal when it began, which tells where they parted and whether one contains the other.
 */
import type { Ballot } from "../../wire/ballot.ts";

/** The oldest segments are forgotten beyond this many, or this many counts of senders. */
export const MOST_SEGMENTS = 64;
export const MOST_SENDERS = 512;
/** Beyond this many counts, all segments but the last forget who sent their `total` updates. */
const MOST_TOTAL_SENDERS = 128;

/** By sender or state, and sorted. */
type Counts = readonly (readonly [id: string, count: number])[];

/**
 * - `own`: the copy was current, so it holds all that the group's held before.
 * - `absorbed`: a merge took these in from another copy, in which they were its own.
 * - `stray`: the copy was not current. It has these updates, but they tell nothing of the earlier ones.
 */
export type SegmentKind = "own" | "absorbed" | "stray";

/** The updates that a copy took in one epoch. */
export interface Segment {
  /** Names the epoch. It begins with its ballot. */
  readonly key: string;
  readonly kind: SegmentKind;
  /** The copy's position before it. */
  readonly start: number;
  /** How many `total` updates. They have one order, so of two counts the higher covers the lower. */
  readonly totals: number;
  /** Who sent those, while that is remembered. */
  readonly totalSenders: Counts;
  /** How many others. Each sender's have one order. */
  readonly senders: Counts;
  /** Whether the epoch had a quorum of more than one. */
  readonly primary: boolean;
}

/** The last update that a quorum ordered. Any write that G11 covers is this one or comes before it. */
export interface Stamp extends Pick<Segment, "key" | "totals"> {
  readonly epoch: Ballot;
  /** The last cut with a quorum that had a say in the epoch's order, or none. Of two such orders the later counts. */
  readonly decidedBy: Ballot;
  readonly voters: number;
  /** The epoch's history, and then those that it supersedes. */
  readonly histories: readonly Ballot[];
}

export interface Ancestry {
  /** How many updates the copy holds. */
  readonly position: number;
  readonly segments: readonly Segment[];
  /** The key of its first segment, which outlasts the segment. */
  readonly origin: string;
  /** Equal for the sides of a split, and only for them. Empty until a group has taken the copy as its own. */
  readonly lineage: string;
  /** The position at which the lineage began. */
  readonly lineageStart: number;
  readonly stamp: Stamp | undefined;
  /** The positions, if over 0, at which states began from what a member declared. They hold no earlier update. */
  readonly births: Counts;
}

export const NO_ANCESTRY: Ancestry = {
  position: 0,
  segments: [],
  origin: "",
  lineage: "",
  lineageStart: 0,
  stamp: undefined,
  births: [],
};

/** How one copy stands to another. */
export interface Comparison {
  /** Whether the other holds all of its updates. */
  readonly contained: boolean;
  /** How many of its updates the other lacks. */
  readonly missing: number;
  /** Its position when the two parted. Absent if they remember no common past. */
  readonly common: number | undefined;
}

export function sizeOf({ totals, senders }: Segment): number {
  return totals + sumOf(senders);
}

export function birthOf({ births }: Ancestry, state: string): number {
  return births.find(([name]) => name === state)?.[1] ?? 0;
}

export function compare(own: Ancestry, other: Ancestry): Comparison {
  let contained = true;
  let missing = 0;
  for (let index = own.segments.length - 1; index >= 0; index--) {
    const segment = own.segments[index];
    const theirs = other.segments.filter(({ key }) => key === segment.key);
    const lacking = shortfall(segment, theirs);
    missing += lacking;
    contained &&= theirs.length > 0 && lacking === 0;
    if (segment.kind === "own" && theirs.some(({ kind }) => kind !== "stray")) {
      return { contained, missing, common: segment.start + sizeOf(segment) - lacking };
    }
  }
  const forgotten = horizonOf(own);
  return { contained: contained && forgotten === 0, missing: missing + forgotten, common: undefined };
}

export function contains(container: Ancestry, copy: Ancestry): boolean {
  return container === copy || compare(copy, container).contained;
}

/**
 * Whether `container` holds all of `copy`'s updates, in whatever order. The sides of a split each give their own place
 * to what was under way, so neither may contain the other although one took nothing that the other lacks.
 */
export function covers(container: Ancestry, copy: Ancestry): boolean {
  const epochOf = (segment: Segment | undefined): string | undefined => segment?.key.split(/[/>]/)[0];
  const epoch = epochOf(copy.segments.at(-1));
  const [ours, theirs] = [copy, container].map(({ segments }) =>
    segments.filter((segment) => segment.kind === "own" && sizeOf(segment) > 0 && epochOf(segment) === epoch)
  );
  if (ours.length === 0 || ours.some(({ totals, totalSenders }) => totals > sumOf(totalSenders))) return false;
  const earlier = copy.segments.filter((segment) => !ours.includes(segment));
  if (!contains(container, { ...copy, segments: earlier, position: ours[0].start })) return false;
  return (["totalSenders", "senders"] as const).every((field) => {
    const held = added(theirs.map((segment) => segment[field]));
    return [...added(ours.map((segment) => segment[field]))].every(([id, count]) => count <= (held.get(id) ?? 0));
  });
}

/** Some of a copy's updates, which reached another copy in a merge. That may have undone them. */
export interface Absorption {
  /** They are those after this position of the copy's. */
  readonly since: number;
  /** The other's position just after the last such merge. */
  readonly at: number;
}

export function absorptionOf(own: Ancestry, other: Ancestry): Absorption | undefined {
  const keys = new Set(own.segments.map(({ key }) => key));
  const last = other.segments.findLastIndex(({ kind, key }) => kind === "absorbed" && keys.has(key));
  if (last < 0) return undefined;
  const taken = other.segments.filter(({ kind }) => kind === "own");
  const merge = other.segments.slice(last).find(({ kind }) => kind === "own");
  return merge && { since: compare(own, { ...other, segments: taken }).common ?? 0, at: merge.start };
}

/**
 * The positions of the merges that brought `own` only updates that `other` took itself. What they wrote is no news to
 * `other`, although it comes after the point at which the two parted.
 */
export function mergesSeenBy(other: Ancestry, { segments }: Ancestry): number[] {
  const isSeen = (segment: Segment): boolean => {
    const theirs = other.segments.filter(({ key, kind }) => kind === "own" && key === segment.key);
    return theirs.length > 0 && shortfall(segment, theirs) === 0;
  };
  return segments.flatMap(({ kind, start }, index) => {
    if (kind !== "own" || segments[index - 1]?.kind !== "absorbed") return [];
    const from = segments.slice(0, index).findLastIndex(({ kind }) => kind === "own") + 1;
    return segments.slice(from, index).every(isSeen) ? [start] : [];
  });
}

/** Whether `later` has come so far since the two parted that it has forgotten the point, so it may contain `copy`. */
export function outgrows(later: Ancestry, copy: Ancestry): boolean {
  return copy.position > 0 && later.origin === copy.origin && copy.position <= horizonOf(later) &&
    later.position > copy.position && compare(copy, later).common === undefined;
}

export function holdsStamped({ segments }: Ancestry, { key, totals }: Stamp): boolean {
  return segments.some((segment) => segment.key === key && segment.kind !== "stray" && segment.totals >= totals);
}

/** The last epoch with a quorum in which the copy took an update of any kind. */
export function lastPrimaryOf({ segments }: Ancestry): string {
  return segments.findLast(({ kind, primary }) => kind === "own" && primary)?.key ?? "";
}

/** Adds updates: to the last segment if they belong there, and else as a new one. */
export function extend(ancestry: Ancestry, updates: Omit<Segment, "start">): Ancestry {
  const { position, segments, origin } = ancestry;
  const last = segments.at(-1);
  const next = { ...updates, start: position };
  const continues = last?.key === next.key && last.kind === next.kind;
  return {
    ...ancestry,
    position: position + sizeOf(next),
    segments: bounded(continues ? [...segments.slice(0, -1), joined(last, next)] : [...segments, next]),
    origin: origin || next.key,
  };
}

/** The copy that a merge makes of the winner's and the others'. Being new, it begins a lineage, named `key`. */
export function absorb(winner: Ancestry, others: readonly Ancestry[], key: string): Ancestry {
  let { position, segments } = winner;
  for (const other of others) {
    position += compare(other, { ...winner, segments }).missing;
    const gained = other.segments.filter((segment) => {
      const held = segments.filter(({ key, kind }) =>
        key === segment.key && (kind !== "stray" || kind === segment.kind)
      );
      return held.length === 0 || shortfall(segment, held) > 0;
    });
    // Half is left to the winner, whose other descendants may still come back.
    const absorbed = gained.slice(-MOST_SEGMENTS / 2).map((segment): Segment => {
      return { ...segment, kind: segment.kind === "stray" ? "stray" : "absorbed", start: winner.position };
    });
    segments = [...segments, ...absorbed];
  }
  const merged = mark({ ...winner, segments, position: position + 1 }, `${key}+`);
  return { ...merged, origin: winner.origin || others[0].origin || merged.origin, ...lineageFrom(merged, key) };
}

/** Adds a segment without updates, so that only the descendants of this copy contain it. */
export function mark(ancestry: Ancestry, key: string): Ancestry {
  return extend(ancestry, { key, kind: "own", totals: 0, totalSenders: [], senders: [], primary: false });
}

export function lineageFrom({ position }: Ancestry, lineage: string): Pick<Ancestry, "lineage" | "lineageStart"> {
  return { lineage, lineageStart: position };
}

/** The position up to which the segments have been forgotten. */
function horizonOf({ segments, position }: Ancestry): number {
  return segments[0]?.start ?? position;
}

/** How many of a segment's updates are in none of `others`. */
function shortfall({ totals, senders }: Segment, others: readonly Segment[]): number {
  const beyond = (count: number, countIn: (other: Segment) => number): number =>
    Math.max(count - Math.max(0, ...others.map(countIn)), 0);
  return senders.reduce(
    (sum, [id, count]) => sum + beyond(count, (other) => other.senders.find(([sender]) => sender === id)?.[1] ?? 0),
    beyond(totals, (other) => other.totals),
  );
}

function joined(first: Segment, second: Segment): Segment {
  return {
    ...first,
    totals: first.totals + second.totals,
    totalSenders: sortedCounts(added([first.totalSenders, second.totalSenders])),
    senders: sortedCounts(added([first.senders, second.senders])),
  };
}

function added(lists: readonly Counts[]): Map<string, number> {
  const sums = new Map<string, number>();
  for (const [id, count] of lists.flat()) sums.set(id, (sums.get(id) ?? 0) + count);
  return sums;
}

function sumOf(counts: Counts): number {
  return counts.reduce((sum, [, count]) => sum + count, 0);
}

export function sortedCounts(counts: ReadonlyMap<string, number>): Counts {
  return [...counts].sort(([a], [b]) => a < b ? -1 : 1);
}

function bounded(segments: readonly Segment[]): readonly Segment[] {
  let [senders, totalSenders] = [0, 0];
  const tooOld = segments.findLastIndex((segment, index) =>
    (senders += segment.senders.length) > MOST_SENDERS || segments.length - index > MOST_SEGMENTS
  );
  const kept = segments.slice(tooOld + 1);
  const blurred = kept.findLastIndex((segment) => (totalSenders += segment.totalSenders.length) > MOST_TOTAL_SENDERS);
  return kept.map((segment, index) =>
    index <= blurred && index < kept.length - 1 ? { ...segment, totalSenders: [] } : segment
  );
}

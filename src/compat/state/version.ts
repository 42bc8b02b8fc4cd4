/**
 * Which of several copies of a state was the last to take updates under a quorum.
 *
 * Ballots tell that only while each quorum has a member that remembers the one before. A run of such epochs is a
 * _history_, named by its first. A quorum that needs restarted members begins another, since it may have missed ballots.
 */
import type { Ballot } from "../../wire/ballot.ts";

/** A history, and when one of its epochs began. A member counts that time from its own start, and a plan from its cut. */
export interface Moment {
  readonly history: Ballot;
  readonly atMs: number;
}

/** How far a copy has come. Its moment is that of the last epoch that a quorum is known to have shared. */
export interface Version extends Moment {
  /** The last epoch with a quorum whose updates it has taken, and how far into that epoch's total order. */
  readonly epoch: Ballot;
  readonly position: number;
}

/** Where a member stands in its present epoch. The moment counts only if a quorum turns out to share that epoch. */
export interface Footing extends Moment {
  /** The last history in which this member was itself part of a quorum. */
  readonly witnessed: Ballot;
}

export const NO_VERSION: Version = { epoch: "", position: 0, history: "", atMs: 0 };
export const NO_FOOTING: Footing = { history: "", atMs: 0, witnessed: "" };

/** The same moment, counted from `ms` earlier. */
export function shift<T extends Moment>(moment: T, ms: number): T {
  return { ...moment, atMs: moment.atMs + ms };
}

/** Compares any two of `versions`, the later first: histories by their last moments, and within one by the ballots. */
export function latestFirst(versions: readonly Version[]): (a: Version, b: Version) => number {
  const lastShared = new Map<Ballot, number>();
  const timeOf = ({ history }: Version): number => lastShared.get(history) ?? -Infinity;
  for (const version of versions) {
    if (version.history) lastShared.set(version.history, Math.max(timeOf(version), version.atMs));
  }
  return (a, b) => later(timeOf(a), timeOf(b)) || later(a.epoch, b.epoch) || later(a.position, b.position);
}

function later<T extends Ballot | number>(a: T, b: T): number {
  return a === b ? 0 : a > b ? -1 : 1;
}

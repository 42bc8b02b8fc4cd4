/** Which of several copies of a state was the last to take updates under a quorum. */
import type { Ballot } from "../../wire/ballot.ts";

/** How far a copy has come. */
export interface Version {
  /** The last epoch with a quorum whose updates it has taken, and how far into that epoch's total order. */
  readonly epoch: Ballot;
  readonly position: number;
  /**
   * The first epoch that a quorum is known to have shared, of those that it descends from. Empty before there is one.
   * A majority that restarts begins another history, whose ballots count from 1 again.
   */
  readonly history: Ballot;
  /** When the last such epoch began. A member counts from its own start, and a plan from its cut. */
  readonly atMs: number;
}

export const NO_VERSION: Version = { epoch: "", position: 0, history: "", atMs: 0 };

/** What `version` becomes by reaching `position` in a primary epoch that began at `atMs`. */
export function advance(version: Version, epoch: Ballot, position: number, atMs: number): Version {
  // At 0, this may be the only side that ever installed the epoch.
  return position > 0 ? { epoch, position, history: version.history || epoch, atMs } : { ...version, epoch, position };
}

/** The same version, counted from a moment that lies `ms` earlier. */
export function shift(version: Version, ms: number): Version {
  return { ...version, atMs: version.atMs + ms };
}

/**
 * Compares any two of `versions`, the later first. Within a history the ballots are exact. Between histories no message
 * has passed, so only the time since each was last shared can tell.
 */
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

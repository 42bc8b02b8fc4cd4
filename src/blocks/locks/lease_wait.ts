/** The timing of a lease: how its holder keeps it, and how the others wait it out. */
import type { View } from "../../api/member.ts";

export const DEFAULT_LEASE_MS = 10_000;
export const RENEWALS_PER_LEASE = 4;

/** How much faster than a holder's clock its successor's may run. */
export const DRIFT = 1.05;

/**
 * Follows a copy's views, to tell whether a holder may have renewed its lease where this copy could not see it. That
 * takes a quorum, so it cannot have happened while a quorum stayed with this member. Otherwise it can, also if no
 * member of the new view knows of it: a joiner may be a process that confirmed the renewal, and has restarted since.
 */
export class QuorumContinuity {
  /** That of the last view, if it was primary. */
  #quorum: number | undefined;

  /** Takes the next view. True if every wait for a lease must start again. */
  breaksAt(view: View): boolean {
    const before = this.#quorum;
    this.#quorum = view.primary ? view.quorum : undefined;
    if (before === undefined) return true;
    const count = (members: View["members"]): number => members.filter(({ observer }) => !observer).length;
    const joined = count(view.joined);
    if (joined === 0) return false;
    // Under a majority not every member votes, so no number of those that stayed shows that they are a quorum.
    return view.missing ? count(view.left) > 0 : count(view.members) - joined < before;
  }
}

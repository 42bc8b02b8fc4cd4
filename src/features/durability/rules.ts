/** How a copy in memory stands to the stored one. */
import { type Ancestry, contains, covers, outgrows, type Segment } from "../state/ancestry.ts";

/** A place in the order of a scope's `total` updates and merges. */
export type Point = Pick<Segment, "key" | "kind" | "totals">;

/** Whether `own` may be written over `stored`, because nothing is lost that `saved` may have covered. */
export function supersedes(own: Ancestry, stored: Ancestry): boolean {
  if (contains(own, stored) || covers(own, stored) || outgrows(own, stored)) return true;
  // The members of one epoch may differ in its last updates that were not `total`. None of those was waited for.
  const last = stored.segments.at(-1);
  const sameRun = stored.stamp?.key === last?.key || (own.lineage !== "" && own.lineage === stored.lineage);
  return last?.kind === "own" && sameRun && reaches(own, last);
}

/** The last place of a copy. Updates that are not `total` have one only once a fence has followed them. */
export function pointOf({ segments }: Ancestry): Point | undefined {
  const last = segments.findLast(({ totals, senders }) => totals > 0 || senders.length === 0);
  return last && { key: last.key, kind: last.kind, totals: last.totals };
}

export function reaches({ segments }: Ancestry, { key, kind, totals }: Point): boolean {
  return segments.findLast((it) => it.key === key && it.kind === kind && it.totals >= totals) !== undefined;
}

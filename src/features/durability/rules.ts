/** How a copy in memory stands to the stored one. */
import { MusterError } from "../../base/errors.ts";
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

/**
 * Throws if `own` came from a member of the first release, which hands on no ancestry, and the storage has another copy.
 * Nothing tells whether it went on from that or began without it, so to take that in might count its updates twice.
 */
export function checkRelated(subject: string, own: Ancestry, stored: Ancestry): void {
  if (!own.origin.endsWith("=") || own.origin === stored.origin || supersedes(own, stored)) return;
  throw new MusterError(
    "storage-invalid",
    `Members of an older release have had ${subject} since it was stored, so nothing tells which copy is right: delete ` +
      `it from the storage to keep the one in memory, or stop all members to go back to the stored one`,
  );
}

/** The last place of a copy. Updates that are not `total` have one only once a fence has followed them. */
export function pointOf({ segments }: Ancestry): Point | undefined {
  const last = segments.findLast(({ totals, senders }) => totals > 0 || senders.length === 0);
  return last && { key: last.key, kind: last.kind, totals: last.totals };
}

export function reaches({ segments }: Ancestry, { key, kind, totals }: Point): boolean {
  return segments.findLast((it) => it.key === key && it.kind === kind && it.totals >= totals) !== undefined;
}

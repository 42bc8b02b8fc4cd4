/**
 * Decides which copy wins a merge. Each rule in turn puts out the copies that another one beats by it, and the first of
 * those that are left wins, which is the oldest.
 */
import { compare, contains, covers, holdsStamped, lastPrimaryOf, outgrows, type Stamp } from "./ancestry.ts";
import type { Copy } from "./copies.ts";
import type { HistoryAges } from "./history.ts";

/** Whether `a` beats `b`. `quorum` is the merged view's. */
type Rule = (a: Copy, b: Copy, quorum: number, ages: HistoryAges) => boolean;

const RULES: readonly Rule[] = [
  // A copy that another contains never wins.
  (a, b) => contains(a.ancestry, b.ancestry) && !contains(b.ancestry, a.ancestry),
  // What a quorum has ordered stays.
  (a, b, quorum) => quorum > 1 && hasBetterClaim(a, b, quorum),
  // Short of that, a copy also loses to one that holds its updates in a different order, and more.
  (a, b) => covers(a.ancestry, b.ancestry) && !covers(b.ancestry, a.ancestry),
  (a, b) => outgrows(a.ancestry, b.ancestry),
  // What is in storage stays. It would otherwise be dropped here, only to be taken in from there again.
  (a, b) => hasSavedMore(a, b) && !hasSavedMore(b, a),
  prefer(stillHasQuorum),
  // Two quorums that know nothing of each other: the later has replaced the other's members.
  (a, b, quorum, ages) => quorum > 1 && !stillHasQuorum(b, quorum) && beganLater(claimOf(a, b), claimOf(b, a), ages),
  // The sides of a split.
  ofOneLineage((a, b, quorum) => quorum > 1 && lastPrimaryOf(a.ancestry) > lastPrimaryOf(b.ancestry)),
  ofOneLineage(prefer(({ state }) => state === "current")),
  ofOneLineage((a, b) => stalledFrom(b, a) && !stalledFrom(a, b)),
  ofOneLineage((a, b) => votersOf(a) > votersOf(b)),
  // Copies that parted in another way.
  (a, b) => !areOfOneLineage(a, b) && compare(a.ancestry, b.ancestry).missing > compare(b.ancestry, a.ancestry).missing,
  prefer(({ state }) => state === "current"),
];

/** The copies, which come in view order: the winner first, and the blank ones last. */
export function rankCopies(copies: readonly Copy[], quorum: number, ages: HistoryAges = new Map()): Copy[] {
  if (copies.length <= 1) return [...copies];
  const ranked: Copy[] = [];
  const placed = copies.filter(({ state }) => state !== "blank");
  for (let rest = placed.map((copy) => withInheritedStamp(copy, placed, quorum)); rest.length > 0;) {
    const winner = winnerOf(rest, quorum, ages);
    ranked.push(winner);
    rest = rest.filter((copy) => copy !== winner);
  }
  return [...ranked, ...copies.filter(({ state }) => state === "blank")];
}

export function areOfOneLineage(a: Pick<Copy, "ancestry">, b: Pick<Copy, "ancestry">): boolean {
  return a.ancestry.lineage !== "" && a.ancestry.lineage === b.ancestry.lineage;
}

function winnerOf(copies: readonly Copy[], quorum: number, ages: HistoryAges): Copy {
  let left = copies;
  for (const beats of RULES) {
    if (left.length === 1) break;
    const unbeaten = left.filter((b) => !left.some((a) => a !== b && beats(a, b, quorum, ages)));
    // Among three or more a rule may go round in a circle, and then tells nothing.
    if (unbeaten.length > 0) left = unbeaten;
  }
  return left[0];
}

/** A copy stands in for those that it contains, so it has the best of their stamps. */
function withInheritedStamp(copy: Copy, copies: readonly Copy[], quorum: number): Copy {
  let { stamp } = copy.ancestry;
  for (const { ancestry } of copies) {
    if (!ancestry.stamp || ancestry.stamp === stamp || (stamp && !isLater(ancestry.stamp, stamp, quorum))) continue;
    if (contains(copy.ancestry, ancestry)) stamp = ancestry.stamp;
  }
  return stamp === copy.ancestry.stamp ? copy : { ...copy, ancestry: { ...copy.ancestry, stamp } };
}

/** A copy has a claim against one that lacks its last update that a quorum ordered. */
function claimOf({ ancestry: { stamp } }: Copy, { ancestry }: Copy): Stamp | undefined {
  return stamp && !holdsStamped(ancestry, stamp) ? stamp : undefined;
}

/** The only rule that rests on clocks. A history whose age nobody remembers is older than all others. */
function beganLater(a: Stamp | undefined, b: Stamp | undefined, ages: HistoryAges): boolean {
  return !!a && !!b && (ages.get(a.histories[0]) ?? Infinity) < (ages.get(b.histories[0]) ?? Infinity);
}

/** Of two claims the later counts. */
function hasBetterClaim(a: Copy, b: Copy, quorum: number): boolean {
  const [ours, theirs] = [claimOf(a, b), claimOf(b, a)];
  return !!ours && (!theirs || isLater(ours, theirs, quorum));
}

function isLater(a: Stamp, b: Stamp, quorum: number): boolean {
  if (a.voters >= quorum !== b.voters >= quorum) return a.voters >= quorum;
  if (a.histories[0] !== b.histories[0]) return a.histories.includes(b.histories[0]);
  if (a.epoch !== b.epoch) return a.epoch > b.epoch;
  if (a.decidedBy !== b.decidedBy) return a.decidedBy > b.decidedBy;
  return a.key === b.key ? a.totals > b.totals : a.key.startsWith(b.key);
}

/** Whether `a` has stored an update since it parted from `b`. */
function hasSavedMore(a: Copy, b: Copy): boolean {
  const saved = Math.max(...a.providers.map(({ report }) => report.storage?.saved ?? 0));
  return saved > 0 && saved > (compare(a.ancestry, b.ancestry).common ?? 0);
}

/** A quorum is still in its epoch, so no primary view anywhere is later. */
function stillHasQuorum(copy: Copy, quorum: number): boolean {
  const { side, sideVoters } = copy.providers[0].member;
  return quorum > 1 && copy.state === "current" && side.primary && sideVoters >= quorum;
}

/** Whether these two parted because none of `copy`'s voters ran. */
function stalledFrom({ providers }: Copy, { holders }: Copy): boolean {
  return providers.every(({ member }) => holders.some((other) => member.stalledFrom.includes(other.member.id)));
}

function votersOf({ holders }: Copy): number {
  return holders.filter(({ member }) => !member.observer).length;
}

function prefer(test: (copy: Copy, quorum: number) => boolean): Rule {
  return (a, b, quorum) => test(a, quorum) && !test(b, quorum);
}

function ofOneLineage(rule: Rule): Rule {
  return (a, b, quorum, ages) => areOfOneLineage(a, b) && rule(a, b, quorum, ages);
}

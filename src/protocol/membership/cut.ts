import { type Ballot, counterOf, isFresh, leaderOf } from "../../wire/ballot.ts";
import type { Cut, EpochSide, SignedReport } from "../../wire/control.ts";
import { type Epoch, isQuorum, usesMajority } from "../common/epoch.ts";
import { follows } from "./plausibility.ts";
import { countVotes, quorateEpochs } from "./voting.ts";

/** Decides, from every participant's report, where each previous epoch ends and what the next view is. */
export function planCut(ballot: Ballot, reports: readonly SignedReport[], failed: readonly string[]): Cut {
  const byEpoch = new Map<Ballot, SignedReport[]>();
  for (const report of reports) byEpoch.set(report.epoch, [...byEpoch.get(report.epoch) ?? [], report]);
  const sides = [...byEpoch.values()].map((side) => side.sort((a, b) => a.rank - b.rank)).sort(compareSides);
  const ordered = sides.flat().sort((a, b) => Number(a.member.observer) - Number(b.member.observer));
  const complete = sides.every((side) => side.length === side[0].positions.length);
  const members = ordered.map((report) => report.member);
  const voting = usesMajority(members) ? countVotes(ballot, ordered) : undefined;
  const quorate = quorateEpochs(ordered);
  const flips = voting !== undefined && ordered[0].primary !== (voting.next !== undefined);
  const unchanged = sides.length === 1 && complete && !isFresh(ordered[0].epoch) && !flips;
  // A side that lacks a member may find it on another side, and then needs a number for a view without it.
  const seq = Math.max(...reports.map((report) => report.view.seq)) + (sides.length > 1 && !complete ? 2 : 1);
  const creator = leaderOf(ballot);
  return {
    type: "cut",
    ballot,
    view: unchanged ? ordered[0].view : { id: `${counterOf(ballot)}-${creator}`, seq, creator },
    members,
    notes: ordered.map((report) => report.note),
    agesMs: ordered.map((report) => Math.round(report.ageMs)),
    sides: sides.map((side) => endOf(side, quorate.has(side[0].epoch))),
    failed,
    ...voting && { voting },
  };
}

/** The side that keeps its places comes first, so that roles move as little as they can. */
function compareSides(a: SignedReport[], b: SignedReport[]): number {
  const voters = (side: SignedReport[]) => side.filter((report) => !report.member.observer).length;
  return Number(isFresh(a[0].epoch)) - Number(isFresh(b[0].epoch)) || voters(b) - voters(a) || b[0].ageMs - a[0].ageMs;
}

function endOf(side: SignedReport[], hasMajority: boolean): EpochSide {
  const { epoch, quorum, primary, positions: streams } = side[0];
  const positions = streams.map((_, rank) => Math.max(...side.map((report) => report.positions[rank] ?? 0)));
  const members = side.map((report) => report.member);
  return {
    epoch,
    members: members.map((member) => member.id),
    positions,
    holders: positions.map((position, rank) => side.findIndex((report) => report.positions[rank] === position)),
    ...hasMajority || isQuorum(members, quorum) ? {} : { safe: Math.max(...side.map((report) => report.safe)) },
    primary,
  };
}

/** The side of `cut` that member `id` of `epoch` is on, if the cut makes sense for it. */
export function sideOf(cut: Cut, epoch: Epoch, id: string): EpochSide | undefined {
  const side = cut.sides.find((candidate) => candidate.epoch === epoch.ballot);
  const ids = new Set(cut.members.map((member) => member.id));
  const sound = side?.members.includes(id) &&
    ids.size === cut.members.length &&
    ids.has(cut.view.creator) &&
    cut.notes.length === ids.size &&
    cut.agesMs.length === ids.size &&
    cut.sides.every(({ members }) => members.every((member) => ids.has(member))) &&
    side.members.every((member) => epoch.ranks.has(member)) &&
    new Set(side.members).size === side.members.length &&
    follows(cut, epoch, side.members) &&
    side.positions.length === epoch.members.length &&
    side.positions.every((_, rank) => side.holders[rank] < side.members.length);
  return sound ? side : undefined;
}

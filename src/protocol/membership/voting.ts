/**
 * Dynamic voting, after Yeger Lotem, Keidar and Dolev (PODC 1997). An epoch is primary if it has a majority of the voters
 * of the last primary one. Whoever was ready for a cut may never learn whether others installed it, so it must also have
 * a majority of every such _attempt_ since.
 *
 * Any two majorities of one electorate meet in a member that knows of the earlier epoch, whoever the new voters are. That
 * leaves them free to be chosen for the data's sake: a primary epoch has a member that holds all resolved writes.
 */
import { isMajority } from "../../base/majority.ts";
import { type Ballot, leaderOf } from "../../wire/ballot.ts";
import { blocksOfMost, hasAllBlocks } from "../../wire/block_set.ts";
import type { SignedReport } from "../../wire/control.ts";
import { WIRE_LIMITS } from "../../wire/limits.ts";
import {
  type Electorate,
  MOST_ATTEMPTS,
  type Voter,
  type VotingOutcome,
  type VotingRecord,
} from "../../wire/voting.ts";
import { foundersOf } from "../common/epoch.ts";

/** `reports` are in the order of the new view. */
export function countVotes(ballot: Ballot, reports: readonly SignedReport[]): VotingOutcome {
  const members = reports.filter(({ member }) => !member.observer);
  const records = recordsOf(members);
  const staying = members.filter(({ vote }) => !vote?.leaving);
  const needed = Math.floor(members.length / 2) + 1;
  // Groups that were founded apart each have a succession. One that cannot go on must not stop one that can.
  const record = records.find((record) =>
    record.attempts.length < MOST_ATTEMPTS && unmet(record, members).length === 0
  );
  if (record?.last) {
    return { record, ...elect(ballot, record.last, quorumSide(record, members), members), missing: [], needed };
  }

  const awaited = records.filter((record) => !hasEnded(record, staying));
  const fixed = Math.max(0, ...members.map(({ vote }) => vote?.fixed ?? 0));
  const founders = fixed || foundersOf(reports.map(({ member }) => member));
  const reset = reports.some(({ vote }) => vote?.reset);
  if (staying.length > 0 && (reset || ((record || awaited.length === 0) && staying.length >= founders))) {
    const next = { ballot, voters: staying.map(voterOf) };
    return { record: record ?? { origin: ballot, attempts: [] }, next, behind: members.map(idOf), missing: [], needed };
  }
  const [lacking] = awaited.length > 0 && !record ? unmet(awaited[0], members) : [];
  if (!lacking) return { ...records.length > 0 && { record: records[0] }, behind: [], missing: [], needed: founders };
  const missing = lacking.voters.filter(([id]) => !members.some(({ member }) => member.id === id));
  return { record: awaited[0], behind: [], missing, needed: Math.floor(lacking.voters.length / 2) + 1 };
}

/** The epochs that their members are leaving together with their quorum, so that they alone say how those end. */
export function quorateEpochs(reports: readonly SignedReport[]): Set<Ballot> {
  const members = reports.filter(({ member }) => !member.observer);
  return new Set(recordsOf(members).flatMap((record) => quorumSide(record, members)[0]?.epoch ?? []));
}

/** For each succession, all that the members know of it, without the attempts that cannot have begun. */
function recordsOf(members: readonly SignedReport[]): VotingRecord[] {
  const all = members.flatMap(({ vote }) => vote?.record ?? []);
  return [...new Set(all.map(({ origin }) => origin))].flatMap((origin) => {
    const records = all.filter((record) => record.origin === origin);
    const last = records.flatMap(({ last }) => last ?? []).sort(byBallot).at(-1);
    const known = new Map(records.flatMap(({ attempts }) => attempts).map((attempt) => [attempt.ballot, attempt]));
    const isOpen = (attempt: Electorate): boolean =>
      attempt.ballot > (last?.ballot ?? "") && !members.some((member) => refutes(member, origin, attempt));
    // Attempts are made only while there is room, so only faulty members know of more than a record holds.
    const attempts = [...known.values()].filter(isOpen).sort(byBallot).slice(-MOST_ATTEMPTS);
    return last || attempts.length > 0 ? [{ origin, ...last && { last }, attempts }] : [];
  });
}

/**
 * An epoch begins only once all of its members were ready, and one that has promised a later ballot never will be. Its
 * leader is the first to install it, so one that is here with no such `last` never did.
 */
function refutes({ member, vote }: SignedReport, origin: Ballot, { ballot, voters, absent }: Electorate): boolean {
  const record = vote?.record;
  if (record?.origin === origin && member.id === leaderOf(ballot)) return true;
  if (absent?.includes(member.id) || !voters.some(([id]) => id === member.id)) return false;
  if (record?.origin === origin) return !record.attempts.some((attempt) => attempt.ballot === ballot);
  // It may have gone over to another succession since, and forgotten this one.
  return ((record?.attempts.at(-1) ?? record?.last)?.ballot ?? "") < ballot;
}

/**
 * Whether all voters have left, so that the rest may found the group anew. A member that the voters had lost before
 * that has only heard so. They may still be running, with writes that its copies lack, and may yet find an heir.
 */
function hasEnded({ origin, last, attempts }: VotingRecord, staying: readonly SignedReport[]): boolean {
  return last?.final === true && attempts.every(({ final }) => final) &&
    !staying.some(({ vote }) => vote?.veteran && vote.record?.origin === origin);
}

/**
 * The electorates of which these members are no majority. One that has gone over to another succession has no vote.
 *
 * New voters get the old voters' last writes only by installing the cut that elects them, and all who are here may have
 * missed that. So the old voters count too, unless a member has had the group's copies since.
 */
function unmet({ origin, last, attempts }: VotingRecord, members: readonly SignedReport[]): Electorate[] {
  const loyal = members.filter(({ vote }) => vote?.record?.origin === origin);
  const present = new Set(loyal.map(idOf));
  const { before } = last ?? {};
  const isHandedOver = !before || loyal.some(({ vote }) => (vote!.asOf ?? "") >= before.ballot);
  return [...last ? [last] : [], ...isHandedOver ? [] : [before], ...attempts]
    .filter(({ voters }) => !isMajority(voters, ([id]) => present.has(id)));
}

/** The members that come from the last primary epoch, if they are a quorum by themselves. */
function quorumSide(record: VotingRecord, members: readonly SignedReport[]): SignedReport[] {
  const side = members.filter(({ epoch }) => epoch === record.last?.ballot);
  return unmet(record, side).length === 0 ? side : [];
}

/**
 * Members that have caught up become voters. Absent and leaving ones stop being voters, unless those that would remain
 * had a majority in which nobody has caught up. Nothing changes until most of the present voters have caught up, since
 * `before` can name only one set of voters to fall back on.
 * A newcomer has not caught up while it lacks a block that a majority could have written to.
 *
 * The first voter decides a tie. Voters take the view's order, so that it is the member that users see as the oldest,
 * whichever caught up first. The same voters with another first have other majorities, so that too is a change.
 */
function elect(
  ballot: Ballot,
  last: Electorate,
  side: readonly SignedReport[],
  members: readonly SignedReport[],
): Pick<VotingOutcome, "next" | "behind" | "blocks"> {
  const staying = new Set(members.filter(({ vote }) => !vote?.leaving).map(idOf));
  const wasVoter = (id: string): boolean => last.voters.some(([old]) => old === id);
  const incumbents = side.filter(({ member }) => wasVoter(member.id) && staying.has(member.id));
  const blocks = blocksOfMost(incumbents.map(({ vote }) => vote?.blocks));
  const isCurrent = ({ member, vote }: SignedReport): boolean =>
    vote?.caughtUp === true && (wasVoter(member.id) || hasAllBlocks(vote.blocks, blocks));
  const current = new Set(side.filter(isCurrent).map(idOf));
  const isNew = (id: string): boolean => current.has(id) && staying.has(id) && !wasVoter(id);
  const grown = [...last.voters, ...members.map(voterOf).filter(([id]) => isNew(id))].slice(0, 2 * WIRE_LIMITS.members);
  const kept = grown.filter(([id]) => staying.has(id));
  const isUpToDate = (voters: readonly Voter[]): boolean => isMajority(voters, ([id]) => current.has(id));
  const inViewOrder = members.map(voterOf).filter(([id]) => kept.some(([voter]) => voter === id));
  const voters = !isUpToDate(last.voters) ? last.voters : [inViewOrder, kept].find(isUpToDate) ?? grown;
  const isSame = voters.length === last.voters.length && voters[0][0] === last.voters[0][0] &&
    voters.every(([id]) => wasVoter(id));
  const before = isSame ? last.before : { ballot, voters: last.voters };
  const absent = voters.flatMap(([id]) => members.some(({ member }) => member.id === id) ? [] : id);
  const final = kept.length === 0 && (staying.size === 0 || last.final === true);
  return {
    next: { ballot, voters, ...absent.length > 0 && { absent }, ...before && { before }, ...final && { final } },
    behind: members.map(idOf).filter((id) => !current.has(id)),
    ...blocks && { blocks },
  };
}

function idOf({ member }: SignedReport): string {
  return member.id;
}

function voterOf({ member }: SignedReport): Voter {
  return [member.id, member.name];
}

function byBallot(a: Electorate, b: Electorate): number {
  return a.ballot < b.ballot ? -1 : Number(a.ballot > b.ballot);
}

import { type Ballot, makeBallot } from "../../wire/ballot.ts";
import type { BlockSet } from "../../wire/block_set.ts";
import type { MemberInfo, ViewLabel } from "../../wire/control.ts";
import type { Voter, VotingOutcome } from "../../wire/voting.ts";

/**
 * The time between two cuts. Every view starts an epoch. A round that changes no member starts one too, under the old
 * view's label, so that users never see it.
 */
export interface Epoch {
  readonly ballot: Ballot;
  readonly view: ViewLabel;
  readonly members: readonly MemberInfo[];
  /** Each member's index in `members`. */
  readonly ranks: ReadonlyMap<string, number>;
  /** The highest that any member asks for, so that all agree on it. */
  readonly quorum: number;
  readonly primary: boolean;
  /** Present under `quorum: "majority"`, where it takes the place of `quorum`. */
  readonly majority: MajorityRule | undefined;
}

/** Who counts in one epoch under `quorum: "majority"`. */
export interface MajorityRule {
  /** By id, oldest first. Empty unless the epoch is primary. Some may be absent from the view. */
  readonly voters: readonly string[];
  /** The members that do not count as having caught up. */
  readonly behind: readonly string[];
  /** The blocks that a newcomer needs in order to vote. */
  readonly blocks: BlockSet | undefined;
  readonly missing: readonly Voter[];
  /** All voters are about to leave. */
  readonly final: boolean;
  /** It is the first primary epoch of its succession, and so does not remember those before. */
  readonly founding: boolean;
}

export function makeEpoch(
  ballot: Ballot,
  view: ViewLabel,
  members: readonly MemberInfo[],
  voting?: VotingOutcome,
): Epoch {
  const ranks = new Map(members.map((member, rank) => [member.id, rank]));
  if (!usesMajority(members)) {
    const quorum = Math.max(...members.map((member) => member.quorum));
    return { ballot, view, members, ranks, quorum, primary: isQuorum(members, quorum), majority: undefined };
  }
  const { record, next, behind = [], blocks, missing = [], needed = foundersOf(members) } = voting ?? {};
  const voters = next?.voters.map(([id]) => id) ?? [];
  const majority = { voters, behind, blocks, missing, final: next?.final ?? false, founding: !record?.last };
  return { ballot, view, members, ranks, quorum: needed, primary: next !== undefined, majority };
}

/** Whether every member that could vote asks for `quorum: "majority"`. */
export function usesMajority(members: readonly MemberInfo[]): boolean {
  return foundersOf(members) > 0 && members.every(({ observer, founders }) => observer || founders);
}

export function foundersOf(members: readonly MemberInfo[]): number {
  return Math.max(...members.map(({ founders = 0 }) => founders));
}

/** A connecting member is a view of one that nobody sees, so joining is one more merge. */
export function freshEpoch(self: MemberInfo): Epoch {
  return makeEpoch(makeBallot(0, self.id), { id: "", seq: 0, creator: self.id }, [self]);
}

export function isQuorum(members: readonly MemberInfo[], quorum: number): boolean {
  return members.filter((member) => !member.observer).length >= quorum;
}

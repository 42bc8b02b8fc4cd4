import { type Ballot, makeBallot } from "../../wire/ballot.ts";
import type { MemberInfo, ViewLabel } from "../../wire/control.ts";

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
}

export function makeEpoch(ballot: Ballot, view: ViewLabel, members: readonly MemberInfo[]): Epoch {
  const quorum = Math.max(...members.map((member) => member.quorum));
  const ranks = new Map(members.map((member, rank) => [member.id, rank]));
  return { ballot, view, members, ranks, quorum, primary: isQuorum(members, quorum) };
}

/** A connecting member is a view of one that nobody sees, so joining is one more merge. */
export function freshEpoch(self: MemberInfo): Epoch {
  return makeEpoch(makeBallot(0, self.id), { id: "", seq: 0, creator: self.id }, [self]);
}

export function isQuorum(members: readonly MemberInfo[], quorum: number): boolean {
  return members.filter((member) => !member.observer).length >= quorum;
}

/**
 * Ballots tell which of two quorums was the later only while each quorum has a member that remembers the one before. A
 * run of such epochs is a _history_, named by its first. A quorum that needs restarted members may have missed ballots,
 * so it begins another, which supersedes those that its members know of.
 */
import { isOlder } from "../../compat/state/scopes.ts";
import type { Ballot } from "../../wire/ballot.ts";
import type { Cut } from "../../wire/control.ts";

export const MOST_HISTORIES = 8;

/** A voter of a primary view. */
export interface Voter {
  /** It has been in a primary view since it connected, so it has seen the ballots of all before that. */
  readonly witness: boolean;
  readonly histories: readonly Ballot[];
}

/** The history of the primary epoch `ballot`, and then those that it supersedes, the most recent first. */
export function historiesOf(ballot: Ballot, voters: readonly Voter[], quorum: number): readonly Ballot[] {
  const lists = voters.map(({ histories }) => histories).filter(({ length }) => length > 0);
  const latest = lists.find((list) => lists.every(([head]) => list.includes(head)));
  if (latest && voters.filter(({ witness }) => witness).length >= quorum) return latest;
  const byAge = Array.from({ length: MOST_HISTORIES }, (_, age) => lists.flatMap((list) => list[age] ?? []));
  return [...new Set([ballot, ...byAge.flat()])].slice(0, MOST_HISTORIES);
}

/** The histories that one channel knows of. They outlast its connections, as its copies do. */
export class HistoryRecord {
  #cluster: string | undefined;
  #histories: readonly Ballot[] = [];
  #witness = false;

  connect(cluster: string): void {
    if (cluster !== this.#cluster) this.#histories = [];
    this.#cluster = cluster;
    this.#witness = false;
  }

  note(): Partial<Voter> {
    return this.#histories.length > 0 ? { histories: this.#histories, witness: this.#witness } : {};
  }

  /** A primary view begins. `notes` are those of the cut. */
  enter({ ballot, members, sides }: Cut, notes: readonly Partial<Voter>[], quorum: number): readonly Ballot[] {
    const voters = members.flatMap((member, rank) => {
      const { witness = false, histories = [] } = notes[rank];
      // An older member does not say.
      const wasPrimary = isOlder(member) && sides.some((side) => side.primary && side.members.includes(member.id));
      return member.observer ? [] : [{ witness: witness || wasPrimary, histories }];
    });
    this.#witness = true;
    return this.#histories = historiesOf(ballot, voters, quorum);
  }
}

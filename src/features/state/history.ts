/**
 * Ballots tell which of two quorums was the later only while each quorum has a member that remembers the one before. A
 * run of such epochs is a _history_, named by its first. A quorum that needs restarted members may have missed ballots,
 * so it begins another, which supersedes those that its members know of. Nothing that two histories have recorded can
 * order them if they have never met, so members also pass on how long ago each began.
 */
import { isOlder } from "../../compat/state/scopes.ts";
import type { Ballot } from "../../wire/ballot.ts";
import type { Cut } from "../../wire/control.ts";

export const MOST_HISTORIES = 8;

/** A voter of a primary view. */
export interface ViewVoter {
  /** It has been in a primary view since it connected, so it has seen the ballots of all before that. */
  readonly witness: boolean;
  readonly histories: readonly Ballot[];
}

/** How long ago the latest histories began. */
export type HistoryAges = ReadonlyMap<Ballot, number>;

/** A member's part of its note. */
export interface HistoryNote extends Partial<ViewVoter> {
  readonly agesMs?: readonly (readonly [history: Ballot, ageMs: number])[];
}

/** The history of the primary epoch `ballot`, and then those that it supersedes, the most recent first. */
export function historiesOf(ballot: Ballot, voters: readonly ViewVoter[], quorum: number): readonly Ballot[] {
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
  /** By this member's monotonic clock. */
  #beganAt = new Map<Ballot, number>();

  connect(cluster: string): void {
    if (cluster !== this.#cluster) [this.#histories, this.#beganAt] = [[], new Map()];
    this.#cluster = cluster;
    this.#witness = false;
  }

  note(now: number): HistoryNote {
    const agesMs = [...this.#beganAt].map(([history, at]) => [history, Math.max(Math.round(now - at), 0)] as const);
    return {
      ...this.#histories.length > 0 && { histories: this.#histories, witness: this.#witness },
      ...agesMs.length > 0 && { agesMs },
    };
  }

  /** Takes in the notes of any cut, since a copy is also handed on in views without a quorum. */
  learn(notes: readonly HistoryNote[], now: number): HistoryAges {
    const ages = new Map<Ballot, number>();
    for (const [history, ageMs] of notes.flatMap(({ agesMs = [] }) => agesMs)) {
      ages.set(history, Math.max(ageMs, ages.get(history) ?? 0));
    }
    this.#remember([...ages].map(([history, ageMs]) => [history, now - ageMs]));
    return ages;
  }

  /** A primary view begins. `notes` are those of the cut. */
  enter(
    { ballot, members, sides }: Cut,
    notes: readonly Partial<ViewVoter>[],
    quorum: number,
    now: number,
  ): readonly Ballot[] {
    const voters = members.flatMap((member, rank) => {
      const { witness = false, histories = [] } = notes[rank];
      // An older member does not say.
      const wasPrimary = isOlder(member) && sides.some((side) => side.primary && side.members.includes(member.id));
      return member.observer ? [] : [{ witness: witness || wasPrimary, histories }];
    });
    this.#witness = true;
    this.#histories = historiesOf(ballot, voters, quorum);
    if (this.#histories[0] === ballot) this.#remember([[ballot, now]]);
    return this.#histories;
  }

  /** A time that is known stays, so that passing it to and fro does not add up the delays. */
  #remember(beginnings: readonly (readonly [history: Ballot, at: number])[]): void {
    const latestFirst = [...new Map([...beginnings, ...this.#beganAt])].sort(([, a], [, b]) => b - a);
    this.#beganAt = new Map(latestFirst.slice(0, MOST_HISTORIES));
  }
}

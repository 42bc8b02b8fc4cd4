/** Counts the updates that a copy takes into its ancestry. It belongs to the copy, and so outlives connections. */
import type { Update } from "../../messaging/scope_state.ts";
import type { Ballot } from "../../wire/ballot.ts";
import { type Ancestry, extend, lineageFrom, NO_ANCESTRY, type Segment, sortedCounts, type Stamp } from "./ancestry.ts";
import type { CopyStatus } from "./block_state.ts";

/** An epoch, as the members that settled a scope at its start know it. */
export interface Period {
  /** Differs between members that may have settled on different copies. */
  readonly key: string;
  readonly epoch: Ballot;
  /** The later cut that lost some of those members before they had all reported, or none. */
  readonly attempt: Ballot;
  /** Present if those members were a quorum of more than one. */
  readonly quorum: Pick<Stamp, "voters" | "histories"> | undefined;
}

/** The updates since the last change of ancestry. They are counted in place, since that is on the path of every parcel. */
interface Run {
  readonly period: Period;
  readonly kind: Segment["kind"];
  /** The cut that ended the epoch, if it is what placed these updates. */
  readonly placedBy: Ballot | undefined;
  totals: number;
  readonly totalSenders: Map<string, number>;
  readonly senders: Map<string, number>;
}

export class UpdateLog {
  /** How many updates the copy holds. */
  position = 0;
  /** What a block is told. */
  readonly status: { -readonly [K in keyof CopyStatus]: CopyStatus[K] } = {
    position: 1,
    legacy: false,
    quorate: false,
    extraUpdates: 0,
  };
  /** Set while the copy is changing to another, which goes on to its end even after a disconnect. It never rejects. */
  loading: Promise<unknown> | undefined;
  #cluster: string | undefined;
  #ancestry: Ancestry = NO_ANCESTRY;
  #run: Run | undefined;

  get ancestry(): Ancestry {
    const run = this.#run;
    this.#run = undefined;
    if (run) this.#ancestry = withRun(this.#ancestry, run);
    return this.#ancestry;
  }

  set ancestry(ancestry: Ancestry) {
    this.#run = undefined;
    this.#ancestry = ancestry;
    this.position = ancestry.position;
    this.status.position = ancestry.position + 1;
  }

  get lineage(): string {
    return this.#ancestry.lineage;
  }

  /** Notes a load in `loading`, and returns it. */
  track<T>(load: Promise<T>): Promise<T> {
    const loading: Promise<unknown> = this.loading = load.catch(() => {}).then(() => {
      if (this.loading === loading) this.loading = undefined;
    });
    return load;
  }

  /** A connection begins. A copy that comes back is no side of a split, and another cluster's counts for nothing. */
  connect(cluster: string): void {
    const { ancestry } = this;
    this.ancestry = cluster === this.#cluster ? { ...ancestry, ...lineageFrom(ancestry, "") } : NO_ANCESTRY;
    this.#cluster = cluster;
  }

  count(period: Period, current: boolean, { placedBy, sender, total }: Update, count: number): void {
    const kind = current ? "own" : "stray";
    let run = this.#run;
    // What follows the updates that a cut has placed is delivered in the same order, so it counts with them.
    if (run?.period !== period || run.kind !== kind || (placedBy && placedBy !== run.placedBy)) {
      this.#ancestry = this.ancestry;
      run = this.#run = { period, kind, placedBy, totals: 0, totalSenders: new Map(), senders: new Map() };
    }
    const counts = total ? run.totalSenders : run.senders;
    counts.set(sender, (counts.get(sender) ?? 0) + count);
    if (total) run.totals += count;
    this.position += count;
  }

  /** A quorum has ended `epoch` at the cut of `ballot`, so this copy's order of it is the one that counts. */
  endEpoch(epoch: Ballot, ballot: Ballot): void {
    const { ancestry } = this;
    if (ancestry.stamp?.epoch !== epoch || ancestry.stamp.decidedBy >= ballot) return;
    this.ancestry = { ...ancestry, stamp: { ...ancestry.stamp, decidedBy: ballot } };
  }
}

/** Of two cuts that had a say in where an update went, the one that tells. */
export function placeOf({ attempt }: Period, placedBy: Ballot | undefined): Ballot | undefined {
  return attempt > (placedBy ?? "") ? attempt : placedBy;
}

function withRun(before: Ancestry, run: Run): Ancestry {
  const { period, kind, placedBy, totals } = run;
  const [totalSenders, senders] = [sortedCounts(run.totalSenders), sortedCounts(run.senders)];
  const key = period.key + (placedBy ? `>${placedBy}` : "");
  const quorum = kind === "own" ? period.quorum : undefined;
  const after = extend(before, { key, kind, totals, totalSenders, senders, primary: quorum !== undefined });
  if (!quorum || totals === 0) return after;
  const decidedBy = placeOf(period, placedBy) ?? "";
  return { ...after, stamp: { key, totals: after.segments.at(-1)!.totals, epoch: period.epoch, decidedBy, ...quorum } };
}

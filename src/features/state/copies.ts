/** Sorts the members that have a scope into the different copies that they hold. */
import type { EpochSide, MemberInfo } from "../../wire/control.ts";
import { type Ancestry, contains } from "./ancestry.ts";
import type { CopyReport } from "./report.ts";

/** A member of a cut. */
export interface CutMember extends Pick<MemberInfo, "id" | "name" | "observer"> {
  readonly side: EpochSide;
  /** How many voters its side has. */
  readonly sideVoters: number;
  /** The members that it lost because it did not run. */
  readonly stalledFrom: readonly string[];
}

/** A member that has the scope. */
export interface Holder {
  readonly member: CutMember;
  readonly report: CopyReport;
  /** The report is of the copy that this member has read from storage. */
  readonly stored?: boolean;
}

/** One version of a scope's states. */
export interface Copy {
  /** Those that have it, and those of its side that will once their transfers end. */
  readonly holders: readonly Holder[];
  /** The voters that have it now, oldest first. Never empty. */
  readonly providers: readonly Holder[];
  readonly state: Exclude<CopyReport["state"], "busy">;
  readonly ancestry: Ancestry;
  readonly block: CopyReport["block"];
  /** Members of its side that should have had it, but hold another block. */
  readonly outliers: readonly Holder[];
}

/**
 * The copies that could win, in view order. Observers provide none. A copy that is not current has already lost to the
 * current one of its own side, if there is one.
 */
export function findCopies(holders: readonly Holder[]): Copy[] {
  return [...groupBy(holders, ({ member }) => member.side).values()].flatMap((side) => {
    const current = currentCopy(side);
    if (current) return [current];
    return side.flatMap((holder): Copy[] => {
      const { state, ancestry, block } = holder.report;
      if (holder.member.observer || state === "busy") return [];
      return [{ holders: [holder], providers: [holder], state, ancestry, block, outliers: [] }];
    });
  });
}

/**
 * The busy voters that no current one of their side can stand in for: there is none, or none with a state that another
 * member needs. Nothing can be planned until they say what they ended up with.
 */
export function awaitedHolders(holders: readonly Holder[]): Holder[] {
  const voters = holders.filter(({ member }) => !member.observer);
  return voters.filter(({ report }) => report.state === "busy").filter((busy) => {
    const current = voters.filter(({ member, report }) =>
      report.state === "current" && member.side === busy.member.side
    );
    const isMissed = (name: string): boolean =>
      !current.some(({ report }) => report.names.includes(name)) &&
      holders.some((other) => other !== busy && [...other.report.names, ...other.report.wants].includes(name));
    return current.length === 0 || busy.report.names.some(isMissed);
  });
}

/** Whether two blocks hold the same at the same positions, so that neither needs the other's snapshot. */
export function areEqualBlocks(a: Pick<Copy, "ancestry" | "block">, b: Pick<Copy, "ancestry" | "block">): boolean {
  return a.block !== undefined && a.block.digest === b.block?.digest && areEqualAncestries(a.ancestry, b.ancestry);
}

export function areEqualAncestries(a: Ancestry, b: Ancestry): boolean {
  return a === b || (a.position === b.position && contains(a, b) && contains(b, a));
}

function currentCopy(side: readonly Holder[]): Copy | undefined {
  const current = side.filter(({ report }) => report.state === "current");
  const voters = current.filter(({ member }) => !member.observer);
  if (voters.length === 0) return undefined;
  const { ancestry, block } = voters[0].report.block ? commonestBlock(voters) : furthest(voters);
  const agrees = ({ report }: Holder): boolean => !block || areEqualBlocks({ ancestry, block }, report);
  return {
    holders: side.filter((holder) =>
      holder.report.state === "busy" || (holder.report.state === "current" && agrees(holder))
    ),
    providers: voters.filter(agrees),
    state: "current",
    ancestry,
    block,
    outliers: current.filter((holder) => !agrees(holder)),
  };
}

function commonestBlock(voters: readonly Holder[]): CopyReport {
  const reports = voters.map(({ report }) => report);
  const support = (report: CopyReport): number => reports.filter((other) => areEqualBlocks(report, other)).length;
  return best([...new Set(reports)], support);
}

/** The members of a side may differ in the `unreliable` and `unordered` multicasts that they got. */
function furthest(voters: readonly Holder[]): CopyReport {
  return best(voters, ({ report }) => report.ancestry.position).report;
}

/** The first of those with the highest score. */
function best<T>(items: readonly T[], score: (item: T) => number): T {
  if (items.length === 1) return items[0];
  const scores = items.map(score);
  return items[scores.indexOf(Math.max(...scores))];
}

function groupBy<T, K>(items: readonly T[], keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>();
  for (const item of items) if (!groups.get(keyOf(item))?.push(item)) groups.set(keyOf(item), [item]);
  return groups;
}

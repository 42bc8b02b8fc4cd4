/** Decides who takes which state from whom at a cut. It is pure, so all members decide alike from the same reports. */
import {
  absorb,
  type Ancestry,
  birthOf,
  compare,
  contains,
  lineageFrom,
  mergesSeenBy,
  outgrows,
  sortedCounts,
} from "./ancestry.ts";
import type { Parting } from "./block_state.ts";
import { areEqualAncestries, areEqualBlocks, type Copy, findCopies, type Holder } from "./copies.ts";
import type { HistoryAges } from "./history.ts";
import { having, originsOf } from "./origins.ts";
import { areOfOneLineage, rankCopies } from "./ranking.ts";
import { type StoredCopy, withStored } from "./stored_copy.ts";

/** One state to fetch: from one member, or from one of each side, the winner first, for its `merge`. */
export interface Source {
  readonly name: string;
  readonly providers: readonly string[];
  /** Those of the providers' copies, where they are known. */
  readonly ancestries?: readonly Ancestry[];
  /** How many updates the reader's state took before the one that replaces it began. */
  readonly forgone?: number;
  /** The index of the provider that gives the stored copy and not its own. */
  readonly stored?: number;
}

/** What a block takes in from one losing copy. */
export interface Contribution {
  /** The name under which its provider offers it. */
  readonly name: string;
  readonly provider: string;
  readonly parting: Parting;
}

/** What one holder does at the cut. */
export interface Assignment {
  /** Its copy is out of date until the sources have been set, and current from then on. Otherwise it stays as it is. */
  readonly replace: boolean;
  /** It builds on the holder's own copy, and is void if that turns out not to be current. */
  readonly buildsOnOwn: boolean;
  /** It cannot make the next copy itself. Its own is out of date until it has taken that at a later cut. */
  readonly postponed: boolean;
  readonly sources: readonly Source[];
  readonly contributions: readonly Contribution[];
  /** The states that it needs, and that only members who have already failed it have. */
  readonly unavailable: readonly string[];
  /** Its copy may hold updates that the winner's lacks. */
  readonly lost: boolean;
  /** Its block had the same updates as the rest of its side, but other contents. */
  readonly diverged: boolean;
}

/** What the cut makes of one scope. */
export interface ScopePlan {
  /** That of the winning copy, and of the copy that all have afterwards. Absent if only observers have the scope. */
  readonly ancestries: { readonly winner: Ancestry; readonly result: Ancestry } | undefined;
  /** Nobody had a copy, so the states start from what the oldest holder declared. */
  readonly founding: boolean;
  assignmentOf(holder: Holder): Assignment;
}

/** What all scopes of a cut share. */
export interface PlanContext {
  /** Names the epoch that begins. */
  readonly key: string;
  readonly quorum: number;
  readonly ages: HistoryAges;
  /** The view is a quorum that may not remember the last one, so its copies cannot be told to be a side of a split. */
  readonly newHistory: boolean;
}

export const KEEP: Assignment = {
  replace: false,
  buildsOnOwn: false,
  postponed: false,
  sources: [],
  contributions: [],
  unavailable: [],
  lost: false,
  diverged: false,
};
/** The copy counts as current as it is. */
const ADOPT: Assignment = { ...KEEP, replace: true };

/** `holders` are in view order. */
export function planScope(holders: readonly Holder[], context: PlanContext, stored?: StoredCopy): ScopePlan {
  const ranked = rankCopies(findCopies(holders), context.quorum, context.ages);
  const copies = stored ? withStored(ranked, stored) : ranked;
  const [winner] = copies;
  if (!winner) {
    const assignmentOf = ({ report }: Holder): Assignment => report.state === "current" ? KEEP : ADOPT;
    return { ancestries: undefined, founding: true, assignmentOf };
  }
  const merge = winner.block ? mergeBlocks(holders, copies, context.quorum) : mergeStates(holders, copies);
  const { births = winner.ancestry.births } = merge;
  const isSame = JSON.stringify(births) === JSON.stringify(winner.ancestry.births);
  const ancestry = isSame ? winner.ancestry : { ...winner.ancestry, births };
  const renewed = context.newHistory || ancestry.lineage === "" ? lineageFrom(ancestry, context.key) : undefined;
  // Sides that are still away remain sides of the same split.
  const isOneSplit = merge.byEntries && merge.absorbed.every((copy) => areOfOneLineage(copy, winner));
  const lineage = isOneSplit && { lineage: ancestry.lineage, lineageStart: ancestry.lineageStart };
  const result = merge.absorbed.length > 0
    ? { ...absorb(ancestry, merge.absorbed.map((copy) => copy.ancestry), context.key), ...lineage }
    : renewed
    ? { ...ancestry, ...renewed }
    : ancestry;
  return {
    ancestries: { winner: winner.ancestry, result },
    founding: winner.state === "blank",
    assignmentOf: (holder) =>
      holder.report.state === "broken" && !winner.holders.includes(holder) ? KEEP : merge.assign(holder),
  };
}

/**
 * The plan when the storage may hold what no member has, and cannot be read. Nothing may start without it, so only a
 * current copy that all have goes on.
 */
export function planWithoutStorage(holders: readonly Holder[], context: PlanContext): ScopePlan {
  const [winner] = rankCopies(findCopies(holders), context.quorum, context.ages);
  const keeps = (holder: Holder): boolean =>
    holder.report.state === "broken" || (winner.state === "current" && winner.holders.includes(holder));
  return { ancestries: undefined, founding: false, assignmentOf: (holder) => keeps(holder) ? KEEP : ADOPT };
}

/** Where a losing copy and the winner parted, by the positions of each. */
export function partingOf(loser: Ancestry, winner: Ancestry): Omit<Parting, "members"> & { readonly missing: number } {
  const { contained, missing, common } = compare(loser, winner);
  const split = contained || areOfOneLineage({ ancestry: loser }, { ancestry: winner });
  if (isPartingEstimated(loser, winner)) {
    // What the loser did before its lineage began, it probably did as a side of the winner's.
    const since = loser.lineageStart;
    return { kind: "returned", winnerSince: since, seenMerges: [], loserSince: since, missing: loser.position - since };
  }
  const kind = split ? "split" : common === undefined ? "unrelated" : "returned";
  const winnerSince = compare(winner, loser).common ?? 0;
  return { kind, winnerSince, seenMerges: mergesSeenBy(loser, winner), loserSince: common ?? 0, missing };
}

/** Whether a copy has come back after the winner has forgotten where they parted. Any of its updates may be missing. */
export function isPartingEstimated(loser: Ancestry, winner: Ancestry): boolean {
  return !areOfOneLineage({ ancestry: loser }, { ancestry: winner }) && outgrows(winner, loser);
}

interface Merge {
  /** The losing copies whose updates are all kept. */
  readonly absorbed: readonly Copy[];
  readonly byEntries?: boolean;
  /** Those of the next copy. A block has none. */
  readonly births?: Ancestry["births"];
  assign(holder: Holder): Assignment;
}

/** Winners keep their block and take in what the losers contribute. The others load the winner's first. */
function mergeBlocks(holders: readonly Holder[], copies: readonly Copy[], quorum: number): Merge {
  const [winner] = copies;
  // What a minority wrote in vain must not replace what a quorum has confirmed.
  const byEntries = quorum <= 1 && holders.some(({ report }) => report.block?.byEntries);
  const absorbed: Copy[] = [];
  const contributions = readingOfClock(winner, holders);
  for (const loser of copies.slice(1)) {
    const provider = loser.state === "blank" || loser.state === "broken" ? undefined : providerForAll(loser, holders);
    if (!provider || areEqualBlocks(loser, winner)) continue;
    const { missing, ...parting } = partingOf(loser.ancestry, winner.ancestry);
    const known = missing === 0 || absorbed.some(({ ancestry }) => contains(ancestry, loser.ancestry));
    const kind = known ? "split" : byEntries && parting.kind === "split" ? "returned" : parting.kind;
    // Only the members of a side that was running can own anything.
    if (kind === "split" && !(loser.block?.hasRemnant && loser.ancestry.lineage !== "")) continue;
    if (kind !== "split") absorbed.push(loser);
    const { members } = provider.member.side;
    const name = `+${contributions.length}`;
    const rule = byEntries && kind !== "split" && { byEntries };
    contributions.push({ name, provider: provider.member.id, parting: { ...parting, kind, members, ...rule } });
  }
  const assign = (holder: Holder): Assignment => {
    const { report } = holder;
    const won = winner.holders.includes(holder);
    if (won && winner.state === "current" && contributions.length === 0) return KEEP;
    // What has an owner leaves and comes back without an update, which changes its place in the order of keys.
    if (won || (report.state !== "busy" && areEqualBlocks(report, winner) && !report.block!.hasRemnant)) {
      return { ...ADOPT, buildsOnOwn: report.state === "busy", contributions };
    }
    const side = copies.find(({ outliers }) => outliers.includes(holder));
    const diverged = side !== undefined && areEqualAncestries(side.ancestry, report.ancestry);
    const lost = report.state !== "blank" && side !== winner;
    return {
      ...ADOPT,
      ...fetch(holder, report.names.map((name) => [name, winner.providers])),
      contributions,
      lost,
      diverged,
    };
  };
  return { absorbed, byEntries, assign };
}

/**
 * Where copies tell time by different clocks, all need the same reading of the winner's. It comes as a contribution
 * with nothing else in it.
 */
function readingOfClock(winner: Copy, holders: readonly Holder[]): Contribution[] {
  const clock = winner.block?.clock;
  const differs = ({ report: { state, block } }: Holder): boolean =>
    (state === "current" || state === "stale") && block?.clock !== clock;
  const provider = clock && holders.some(differs) && providerForAll(winner, holders);
  const parting: Parting = { kind: "split", winnerSince: 0, seenMerges: [], loserSince: 0, members: [] };
  return provider ? [{ name: "+0", provider: provider.member.id, parting }] : [];
}

/**
 * A state with a `merge` function is made anew from those of all rivals. Any other is the winner's. Members may differ
 * in which have one, so all go by the voter that has most.
 */
function mergeStates(holders: readonly Holder[], copies: readonly Copy[]): Merge {
  const [winner] = copies;
  const rivals = copies.filter((copy, rank) =>
    rank === 0 ||
    ((copy.state === "current" ||
      (copy.state !== "blank" && !copies.slice(0, rank).some(({ ancestry }) => contains(ancestry, copy.ancestry)))) &&
      providerForAll(copy, holders))
  );
  const { names } = winner.providers[0].report;
  const merges = holders.filter(({ member, report }) => !member.observer && report.state !== "broken")
    .reduce<readonly string[]>((most, { report }) => report.merges.length > most.length ? report.merges : most, []);
  const absorbed = names.length > 0 && names.every((name) => merges.includes(name)) ? rivals.slice(1) : [];
  const origins = originsOf(holders, copies);
  const isWinners = (name: string): boolean => {
    const [first] = origins.get(name)!.providers;
    return !first || having(winner, name).includes(first);
  };
  const assign = (holder: Holder): Assignment => {
    const { report } = holder;
    const won = winner.holders.includes(holder);
    const keeps = won && winner.state === "current" && report.names.every(isWinners);
    if (keeps && rivals.length === 1 && report.wants.length === 0) return KEEP;
    const merged: Source[] = [];
    const taken: [string, readonly Holder[]][] = [];
    for (const name of new Set([...report.names, ...report.wants])) {
      const sides = merges.includes(name)
        ? rivals.map((copy) => having(copy, name)).filter(({ length }) => length > 0)
        : [];
      if (sides.length > 1) {
        if (!report.merges.includes(name)) return { ...ADOPT, postponed: true };
        merged.push(sourceOf(name, sides.map((side) => choose(holder, side) ?? side[0])));
      } else if (!won || report.wants.includes(name) || !isWinners(name)) {
        const offered = origins.get(name)!.providers;
        const wanted = report.wants.includes(name) && report.names.includes(name);
        if (offered[0] !== holder || wanted) taken.push([name, offered.filter((provider) => provider !== holder)]);
      }
    }
    const { sources, unavailable } = fetch(holder, taken);
    const forgoneOf = (name: string): number => {
      if (report.state === "blank" || !report.names.includes(name)) return 0;
      return Math.max(Math.min(report.ancestry.position, origins.get(name)!.birth) - birthOf(report.ancestry, name), 0);
    };
    return {
      ...KEEP,
      replace: !keeps || merged.length > 0,
      buildsOnOwn: won && report.state === "busy",
      sources: [...merged, ...sources.map((source) => ({ ...source, forgone: forgoneOf(source.name) }))],
      unavailable,
      lost: !won && report.state !== "blank",
    };
  };
  const births = sortedCounts(new Map([...origins].flatMap(([name, { birth }]) => birth > 0 ? [[name, birth]] : [])));
  return { absorbed, births, assign };
}

/** Chooses a provider for each state among those that offer it. A state that nobody offers stays as it is. */
function fetch(
  holder: Holder,
  offers: readonly (readonly [name: string, offered: readonly Holder[]])[],
): Pick<Assignment, "sources" | "unavailable"> {
  const sources: Source[] = [];
  const unavailable: string[] = [];
  for (const [name, offered] of offers) {
    const provider = choose(holder, offered);
    if (provider) sources.push(sourceOf(name, [provider]));
    else if (offered.length > 0) unavailable.push(name);
  }
  return { sources, unavailable };
}

function sourceOf(name: string, providers: readonly Holder[]): Source {
  const ancestries = providers.map(({ report }) => report.ancestry);
  const stored = providers.findIndex(({ stored }) => stored);
  return { name, providers: providers.map(({ member }) => member.id), ancestries, ...stored >= 0 && { stored } };
}

function choose({ report, member: self }: Holder, offered: readonly Holder[]): Holder | undefined {
  const able = offered.filter(({ member }) => !report.avoid.includes(member.id));
  const is = (key: string) => able.find(({ member }) => member.id === key || member.name === key);
  return is(self.id) ?? is(report.prefer) ?? able[0];
}

/** All must take in the same losers, so one whose providers have all failed somebody is left out by everybody. */
function providerForAll({ providers }: Copy, holders: readonly Holder[]): Holder | undefined {
  return providers.find(({ member }) => !holders.some(({ report }) => report.avoid.includes(member.id)));
}

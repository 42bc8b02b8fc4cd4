/**
 * Finds where each of a scope's states is to come from. Members need not declare the same ones, so the winning copy may
 * lack a state, or have begun it anew while its only holders were away.
 */
import { birthOf } from "./ancestry.ts";
import type { Copy, Holder } from "./copies.ts";

export interface CopyOrigin {
  /** The voters that have the same value of it. */
  readonly providers: readonly Holder[];
  /** The position in the next copy at which it began. */
  readonly birth: number;
}

/** By name, for every state that a holder has or wants. `copies` are ranked. */
export function originsOf(holders: readonly Holder[], copies: readonly Copy[]): Map<string, CopyOrigin> {
  const names = new Set<string>();
  for (const { report } of holders) {
    for (const list of [report.names, report.wants]) for (const name of list) names.add(name);
  }
  const voters = holders.filter(({ member }) => !member.observer);
  return new Map([...names].map((name) => [name, originOf(name, voters, copies)]));
}

export function having({ providers }: Copy, name: string): Holder[] {
  return providers.filter(({ report }) => report.names.includes(name));
}

/** That of the best copy, unless it began late and has taken no update since. Failing all, the first that was declared. */
function originOf(name: string, voters: readonly Holder[], copies: readonly Copy[]): CopyOrigin {
  const { ancestry, state, providers: winners } = copies[0];
  const outOfDate = voters.filter(({ report }) =>
    ["stale", "broken"].includes(report.state) && report.names.includes(name)
  );
  const offers = [...copies.map((copy) => having(copy, name)), ...outOfDate.map((holder) => [holder])]
    .filter(({ length }) => length > 0);
  const begun = offers.filter(([{ report }]) => report.state !== "blank");
  const isUpdated = ([{ report: { ancestry } }]: readonly Holder[]): boolean =>
    birthOf(ancestry, name) < ancestry.position;
  const givesWay = begun.length > 0 && birthOf(begun[0][0].report.ancestry, name) > 0;
  const providers = (givesWay && begun.find(isUpdated)) || begun[0];
  // Another copy's positions mean nothing in the winner's.
  if (providers) return { providers, birth: winners.includes(providers[0]) ? birthOf(ancestry, name) : 0 };
  const declared = offers[0] ?? voters.filter(({ report }) => report.wants.includes(name)).slice(0, 1);
  return {
    providers: declared,
    birth: declared.length > 0 && state !== "blank" ? ancestry.position : birthOf(ancestry, name),
  };
}

/** When a cut asks the storage for its copy, and who does. It is pure, so all members decide alike. */
import type { Copy, Holder } from "./copies.ts";
import type { Inquiry } from "./keeping.ts";
import type { CopyReport } from "./report.ts";

/** The stored copy, as a plan sees it. */
export interface StoredCopy {
  /** The member that has read it. */
  readonly reader: Holder;
  readonly report: CopyReport;
  /** It has updates that the best copy in memory lacks. They may have been promised to last, so it goes first. */
  readonly wins: boolean;
}

/** The voter that writes the scope to storage: of those that work and store the most states, the oldest. */
export function writerOf(holders: readonly Holder[]): Holder | undefined {
  const fitness = ({ report }: Holder): number => report.state === "broken" ? 0 : report.storage!.names.length;
  let writer: Holder | undefined;
  for (const holder of holders) {
    if (!holder.report.storage || holder.member.observer) continue;
    if (!writer || fitness(holder) > fitness(writer)) writer = holder;
  }
  return writer;
}

/**
 * The storage may be ahead of a copy that no running group has had, of copies whose holders name no storage, and of a
 * quorum that does not remember the last. At any other cut it is left alone, so that members come and go while it is
 * down.
 */
export function inquiryOf(
  holders: readonly Holder[],
  copies: readonly Copy[],
  newHistory: boolean,
): Inquiry | undefined {
  const [winner] = copies;
  if (!winner) return undefined;
  const begun = copies.filter(({ state }) => state !== "blank").flatMap(({ providers }) => providers);
  const stored = new Set(holders.flatMap(({ report: { state, storage, names, wants } }) => {
    return state === "busy" ? [] : storage?.names.filter((name) => names.includes(name) || wants.includes(name)) ?? [];
  }));
  const lacking = [...stored].filter((name) => !begun.some(({ report }) => report.names.includes(name)));
  const vital = winner.state === "blank" || winner.ancestry.lineage === "" || lacking.length > 0;
  const isKept = begun.some(({ report }) => report.storage);
  if (!vital && isKept && !newHistory && !holders.some(({ report }) => report.storage?.wanted)) return undefined;
  return { winner: winner.state === "blank" ? undefined : winner.ancestry, lacking, vital };
}

/** Ranked copies, with the stored one among them. It is no side of a split, so a block keeps what the losers wrote. */
export function withStored(copies: readonly Copy[], { reader, report, wins }: StoredCopy): Copy[] {
  const holders = [{ member: reader.member, report, stored: true }];
  const { block } = report;
  const ancestry = { ...report.ancestry, lineage: "", lineageStart: report.ancestry.position };
  const copy: Copy = { holders, providers: holders, state: "stale", ancestry, block, outliers: [] };
  return copies.toSpliced(wins ? 0 : copies.filter(({ state }) => state !== "blank").length, 0, copy);
}

/** The name of the epoch under which the stored copy is offered, beside its reader's own. */
export function storedEpoch(epoch: string): string {
  return `${epoch}/stored`;
}

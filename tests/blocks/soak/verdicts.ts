/** G11 and G13, judged on plain data: which updates each copy of one block or state held, lost and ended with. */

/** A write whose effect stays in sight for as long as a copy has it. */
export interface Entry {
  readonly id: string;
  /** Which block it is in, if there are several. Each gets its copy by itself. */
  readonly block?: string;
  readonly calledAt: number;
  /** When it resolved, if it did. */
  readonly resolvedAt?: number;
  /** A quorum confirmed it, and restarts have not released the group from that. */
  readonly binding: boolean;
  /** Its writer's copy, when it resolved. */
  readonly seen?: ReadonlySet<string>;
  /** How many voters applied it, and how many had to. */
  readonly votes?: readonly [had: number, needed: number];
  /** It may lose to another write to its key, when copies are folded together. */
  readonly contested?: boolean;
  /** A member left cleanly with it, and left one behind that should have got it. */
  readonly bequeathed?: boolean;
}

/** A copy was replaced by one that lacks some of its updates. */
export interface Loss {
  readonly name: string;
  readonly at: number;
  readonly ids: readonly string[];
  /** Those that the member had to be told of by `discarded`, and was not. */
  readonly untold: readonly string[];
  /** The new copy has no update that the old one lacked. */
  readonly contained: boolean;
  /** Why nothing may be dropped here, if that is so. */
  readonly forbidden?: string;
  /** An observer hands its copy to nobody, so all that it is owed is the event. */
  readonly observer: boolean;
}

export interface LedgerLog {
  readonly title: string;
  readonly entries: readonly Entry[];
  readonly losses: readonly Loss[];
  /** The copies of the last view. */
  readonly ends: readonly { readonly name: string; readonly ids: ReadonlySet<string> }[];
}

export function checkLedger({ title, entries, losses, ends }: LedgerLog): string[] {
  const binding = entries.filter((entry) => entry.binding);
  const contested = new Set(entries.filter((entry) => entry.contested).map(({ id }) => id));
  const faults: string[] = [];
  const report = (ids: readonly string[], fault: (ids: string) => string) =>
    void (ids.length > 0 && faults.push(fault(`${ids.slice(0, 6).join(" ")} of ${title}`)));
  const lacking = (ids: ReadonlySet<string>, due: readonly Entry[]) =>
    due.filter(({ id }) => !ids.has(id)).map(({ id }) => id);

  for (const { name, at, ids, untold, contained, forbidden, observer } of losses) {
    const lost = `${name} lost at ${at.toFixed(2)}`;
    report(untold, (what) => `G13: ${lost}, and was not told: ${what}`);
    if (observer) continue;
    report(
      ids.filter((id) => binding.some((entry) => entry.id === id)),
      (what) => `G11: ${lost} the confirmed ${what}`,
    );
    if (contained) report(ids, (what) => `G13: ${lost} to a copy that its own contained: ${what}`);
    if (forbidden) report(ids.filter((id) => !contested.has(id)), (what) => `G13: ${lost}, ${forbidden}: ${what}`);
  }
  for (const { id, block, calledAt, seen, votes } of binding) {
    const earlier = binding.filter((other) => other.block === block && other.resolvedAt! < calledAt);
    if (seen) {
      report(lacking(seen, earlier), (what) => `G11: ${id} was confirmed on a copy without the earlier ${what}`);
    }
    if (votes && votes[0] < votes[1]) {
      report([id], (what) => `G11: only ${votes[0]} voters ever had the confirmed ${what}`);
    }
  }
  for (const { name, ids } of ends) {
    report(lacking(ids, binding), (what) => `G11: in the end ${name} lacks the confirmed ${what}`);
    const bequeathed = entries.filter((entry) => entry.bequeathed);
    report(
      lacking(ids, bequeathed),
      (what) => `G7: in the end ${name} lacks what a member closed cleanly with: ${what}`,
    );
  }
  return faults;
}

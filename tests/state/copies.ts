/** Builds the ancestries and reports that the rules of state work on. */
import { type Ancestry, extend, NO_ANCESTRY } from "../../src/features/state/ancestry.ts";
import type { Holder } from "../../src/features/state/copies.ts";
import type { CopyReport } from "../../src/features/state/report.ts";

/** `before`, after `totals` more `total` updates in the epoch `key`. */
export function after(before: Ancestry, key: string, totals: number, fields = {}): Ancestry {
  const totalSenders = totals > 0 ? [[`sender in ${key}`, totals] as const] : [];
  return extend(before, { key, kind: "own", totals, totalSenders, senders: [], primary: false, ...fields });
}

/** The same where a quorum ordered them. */
export function ordered(before: Ancestry, key: string, totals: number, fields = {}): Ancestry {
  const ancestry = after(before, key, totals, { primary: true });
  const last = { key, totals: ancestry.segments.at(-1)!.totals };
  return { ...ancestry, stamp: { ...last, epoch: key, decidedBy: "", voters: 2, histories: ["h1"], ...fields } };
}

export function founded(lineage: string): Ancestry {
  return { ...NO_ANCESTRY, lineage };
}

/** A copy that came back by `connect`. */
export function returned(ancestry: Ancestry): Ancestry {
  return { ...ancestry, lineage: "", lineageStart: ancestry.position };
}

/** A group's copy before it split. */
export const BASE: Ancestry = after(founded("e1"), "e1", 10);

export function reportOf(ancestry: Ancestry, fields = {}): CopyReport {
  const lists = { names: ["x"], wants: [], merges: [], avoid: [] };
  return { scope: "/", state: "current", ...lists, prefer: "", block: undefined, ancestry, ...fields };
}

/**
 * The members `ids` of one side, of which capitals are observers. All report `ancestry` and the other `fields`, except
 * as `each` says.
 */
export function side(
  ids: string,
  ancestry: Ancestry,
  { primary = false, stalledFrom = "", each = {}, ...fields } = {},
): Holder[] {
  const side = { epoch: ids, members: [...ids], positions: [], holders: [], primary };
  const shared = { side, sideVoters: [...ids].filter((id) => id >= "a").length, stalledFrom: [...stalledFrom] };
  return [...ids].map((id) => ({
    member: { id, name: `name of ${id}`, observer: id < "a", ...shared },
    report: reportOf(ancestry, { ...fields, ...each[id] }),
  }));
}

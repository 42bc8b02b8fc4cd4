import type { History, ViewRecord } from "./history.ts";
import { hears, livesOf, losesQuorum, nameOf, passages, type Sent, type Stay, viewOf, votersOf } from "./ledger.ts";
import { totalsOf } from "./quorum.ts";

/** For each view, those that it comes from. */
type Ancestors = ReadonlyMap<ViewRecord, ReadonlySet<ViewRecord>>;

/**
 * G14: the primary views that come from one primary view follow each other, and only there are `total` messages
 * delivered. One that anybody delivered is delivered by the side that stays primary. The primary view after a durable
 * send has a member that delivered it, unless all of those have ended.
 */
export function checkOnePrimary(history: History): string[] {
  if (history.quorum !== "majority") return [];
  const lives = livesOf(history);
  const stays = lives.flatMap((life) => life.stays);
  const views = [...new Map(stays.map(({ view }) => [view.id, view])).values()].sort((a, b) => a.seq - b.seq);
  const staysIn = new Map(views.map(({ id }) => [id, stays.filter(({ view }) => view.id === id)]));
  const ancestors = primaryAncestors(views);
  const violations: string[] = [];

  for (const { view, life, multicasts } of stays) {
    if (view.primary !== staysIn.get(view.id)![0].view.primary) {
      violations.push(`The members of view ${view.id} disagree on whether it is primary`);
    }
    for (const message of view.primary ? [] : multicasts.filter(({ record }) => record.delivery === "total")) {
      violations.push(`${life.label} delivered ${nameOf(message)} in view ${view.id}, which is not primary`);
    }
  }

  const begun = views.filter((view) => view.primary && hasBegun(view, staysIn.get(view.id)!));
  for (const [index, later] of begun.entries()) {
    const past = ancestors.get(later)!;
    const rival = begun.slice(0, index).find((view) =>
      !past.has(view) && [...ancestors.get(view)!].some((ancestor) => past.has(ancestor))
    );
    if (rival) violations.push(`Views ${rival.id} and ${later.id} are both primary, on two sides of a split`);
  }

  for (const together of passages(history, lives)) {
    const { view, life } = together[0];
    if (losesQuorum(history, together[0])) continue;
    for (const message of new Set(staysIn.get(view.id)!.flatMap(totalsOf))) {
      if (together.some((stay) => message.deliveries.has(stay.life)) || !hears(life, message)) continue;
      violations.push(`${nameOf(message)} was delivered in view ${view.id}, but not by the side that stayed primary`);
    }
  }

  for (const message of lives.flatMap((life) => life.sends)) {
    if (message.record.durable && message.outcome === "sent") violations.push(...durability(message, ancestors));
  }
  return violations;
}

/** A member may end before its program hears of its last view, so this goes by who is listed, not by who installed. */
function primaryAncestors(views: readonly ViewRecord[]): Ancestors {
  const ancestors = new Map<ViewRecord, Set<ViewRecord>>();
  for (const view of views) {
    const past = new Set<ViewRecord>();
    for (const [earlier, itsPast] of [...ancestors].reverse()) {
      if (past.has(earlier) || earlier.seq >= view.seq) continue;
      if (!votersOf(earlier).some((id) => view.members.includes(id))) continue;
      for (const ancestor of itsPast) past.add(ancestor);
      if (earlier.primary) past.add(earlier);
    }
    ancestors.set(view, past);
  }
  return ancestors;
}

/** A member may install a view that the others give up. It can do nothing there, and soon finds that out. */
function hasBegun(view: ViewRecord, stays: readonly Stay[]): boolean {
  return stays.some((stay) => totalsOf(stay).length > 0) ||
    votersOf(view).every((id) => stays.some(({ life }) => life.member.id === id));
}

function durability(message: Sent, ancestors: Ancestors): string[] {
  const holders = [...message.deliveries.keys(), ...hears(message.sender, message) ? [] : [message.sender]]
    .map(({ member }) => member).filter(({ observer }) => !observer);
  if (holders.length === 0) return [`${nameOf(message)} resolved, but no voter delivered it`];
  const home = [...ancestors.keys()].find(({ id }) => id === viewOf(message));
  if (!home || holders.every(({ fate }) => fate !== "running")) return [];
  const later = [...ancestors].filter(([view, past]) => view.primary && past.has(home));
  return later
    .filter(([view, past]) =>
      !later.some(([other]) => past.has(other)) && !holders.some(({ id }) => view.members.includes(id))
    )
    .map(([view]) => `${nameOf(message)} resolved, but nobody in the next primary view ${view.id} has it`);
}

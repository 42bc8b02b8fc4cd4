/**
 * G11: a view is primary if it holds a quorum, and only there are `total` messages delivered. One that anybody
 * delivered is delivered by a quorum that goes on together. A durable send that resolved was delivered by a quorum at
 * one place in the order, and every later primary view holds a member that delivered it, unless one of those restarted.
 */
import type { History, ViewRecord } from "./history.ts";
import { hears, type Life, livesOf, nameOf, passages, type Sent, type Stay, viewOf, votersOf } from "./ledger.ts";

export function checkQuorum(history: History): string[] {
  const { quorum } = history;
  if (typeof quorum !== "number") return [];
  const lives = livesOf(history);
  const stays = lives.flatMap((life) => life.stays);
  const violations: string[] = [];

  for (const stay of stays) {
    const { view, life } = stay;
    const voters = votersOf(view).length;
    if (view.primary !== voters >= quorum) {
      violations.push(
        `${life.label} has primary ${view.primary} in view ${view.id}, with ${voters} of ${quorum} votes`,
      );
    }
    for (const message of voters < quorum ? totalsOf(stay) : []) {
      violations.push(`${life.label} delivered ${nameOf(message)} in view ${view.id}, which has no quorum`);
    }
  }

  for (const together of passages(history, lives)) {
    if (together.filter(({ life }) => !life.member.observer).length < quorum) continue;
    const { view, life } = together[0];
    for (const message of new Set(stays.filter((stay) => stay.view.id === view.id).flatMap(totalsOf))) {
      if (together.some((stay) => message.deliveries.has(stay.life)) || !hears(life, message)) continue;
      violations.push(`${nameOf(message)} was delivered in view ${view.id}, but not by the quorum that went on`);
    }
  }

  for (const message of lives.flatMap((life) => life.sends)) {
    if (message.record.durable && message.outcome === "sent") violations.push(...durability(message, quorum, stays));
  }
  return violations;
}

/** The `total` messages that a member delivered in one view. */
export function totalsOf(stay: Stay): Sent[] {
  return stay.multicasts.filter((message) => message.record.delivery === "total");
}

function durability(message: Sent, quorum: number, stays: readonly Stay[]): string[] {
  const holders: Life[] = [...message.deliveries.keys()].filter(({ member }) => !member.observer);
  const places = holders.map((holder) => placeOf(message, message.deliveries.get(holder)!.stay));
  let agreeing = Math.max(0, ...places.map((place) => places.filter((other) => other === place).length));
  if (!hears(message.sender, message) && !message.sender.member.observer) {
    holders.push(message.sender);
    agreeing++;
  }
  if (agreeing < quorum) return [`${nameOf(message)} resolved, but only ${agreeing} delivered it at one place`];
  // Only a new process in the place of a holder that has ended can make up a quorum that holds nothing.
  const home = stays.find(({ view }) => view.id === viewOf(message))?.view.members ?? [];
  const ended = holders.some(({ member }) => member.fate !== "running");
  const isRestarted = (view: ViewRecord) => ended && votersOf(view).some((id) => !home.includes(id));
  // Not by `seq`, which starts again in a group whose members have all restarted.
  const laterIds = new Set([viewOf(message)]);
  for (const id of laterIds) for (const { view, next } of stays) if (view.id === id && next) laterIds.add(next.view.id);
  const later = stays.find(({ view }) =>
    view.primary && laterIds.has(view.id) && !isRestarted(view) &&
    !holders.some(({ member }) => view.members.includes(member.id))
  );
  return later ? [`${nameOf(message)} resolved, but nobody in the later primary view ${later.view.id} has it`] : [];
}

/** The `total` messages that came before this one in its view, but for those that some member discards as its own. */
function placeOf(message: Sent, stay: Stay | undefined): string {
  const totals = stay ? totalsOf(stay) : [];
  return totals.slice(0, totals.indexOf(message)).filter((m) => !m.sender.member.discardOwn).map(nameOf).join();
}

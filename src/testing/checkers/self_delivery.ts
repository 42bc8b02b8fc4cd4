/**
 * G6: a member that keeps running delivers its own multicasts, or is told that it could not, and one that leaves first
 * hands over what it sent to the members of its last view.
 */
import type { History } from "./history.ts";
import { hears, type Life, livesOf, losesQuorum, nameOf, rests, type Sent, viewOf } from "./ledger.ts";

export function checkSelfDelivery(history: History): string[] {
  const lives = livesOf(history);
  const violations: string[] = [];
  for (const sender of lives) {
    const last = sender.stays.at(-1);
    if (!last) continue;
    const owed = sender.sends.filter((m) => m.outcome === "sent" && m.record.delivery !== "unreliable" && !m.disowned);
    if (rests(history, last)) {
      for (const message of owed.filter((message) => !message.record.to && lacks(sender, message))) {
        violations.push(`${sender.label} neither delivered its own ${nameOf(message)} nor was told why`);
      }
    }
    if (sender.member.fate !== "left") continue;
    const parting = owed.filter((m) => m.position > last.position || (!m.record.to && viewOf(m) === last.view.id));
    for (const stay of lives.flatMap((life) => life.stays)) {
      if (stay.view.id !== last.view.id || !history.settled || stay.life.member.fate !== "running") continue;
      for (const message of parting.filter((message) => lacks(stay.life, message))) {
        if (message.record.delivery === "total" && losesQuorum(history, stay)) continue;
        violations.push(`${sender.label} left without handing ${nameOf(message)} over to ${stay.life.label}`);
      }
    }
  }
  return violations;
}

function lacks(life: Life, message: Sent): boolean {
  return hears(life, message) && !message.deliveries.has(life);
}

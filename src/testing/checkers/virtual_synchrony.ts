/**
 * G4: a multicast is delivered in one view only, which holds its sender, and members that pass together from one view
 * to the next delivered the same `fifo` and `total` multicasts in it.
 */
import type { History } from "./history.ts";
import { hears, isOrdered, livesOf, nameOf, passages, viewOf } from "./ledger.ts";

export function checkVirtualSynchrony(history: History): string[] {
  const lives = livesOf(history);
  const violations: string[] = [];
  for (const { label, deliveries } of lives) {
    for (const { message, stay } of deliveries) {
      if (!message) continue;
      if (!stay) violations.push(`${label} delivered ${nameOf(message)} before its first view`);
      else if (message.record.to) continue;
      else if (stay.view.id !== viewOf(message)) {
        violations.push(
          `${nameOf(message)} was delivered in view ${viewOf(message)}, and by ${label} in ${stay.view.id}`,
        );
      } else if (!stay.view.members.includes(message.sender.member.id)) {
        violations.push(`${label} delivered ${nameOf(message)} in view ${stay.view.id}, which lacks its sender`);
      }
    }
  }
  for (const together of passages(history, lives)) {
    const delivered = [...new Set(together.flatMap((stay) => stay.multicasts))].filter(isOrdered);
    for (const { life, view } of together) {
      for (const message of delivered) {
        if (message.deliveries.has(life) || !hears(life, message)) continue;
        violations.push(
          `${life.label} missed ${nameOf(message)} in view ${view.id}, unlike a member that it stayed with`,
        );
      }
    }
  }
  return violations;
}

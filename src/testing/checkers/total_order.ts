import type { History } from "./history.ts";
import { type Life, livesOf, nameOf, passages, type Sent, type Stay } from "./ledger.ts";

/** G5: members that pass together from one view to the next delivered its `total` messages in the same order. */
export function checkTotalOrder(history: History): string[] {
  const violations: string[] = [];
  for (const together of passages(history, livesOf(history))) {
    together.forEach((one, index) => {
      for (const other of together.slice(0, index)) {
        const [ours, theirs] = [sharedTotals(one, other.life), sharedTotals(other, one.life)];
        const place = ours.findIndex((message, i) => i < theirs.length && message !== theirs[i]);
        if (place < 0) continue;
        violations.push(
          `In view ${one.view.id}, ${one.life.label} delivered ${nameOf(ours[place])} ` +
            `where ${other.life.label} delivered ${nameOf(theirs[place])}`,
        );
      }
    });
  }
  return violations;
}

/** A message that only one of the two delivered is G4's business, or was discarded as its own. */
function sharedTotals(stay: Stay, other: Life): Sent[] {
  return stay.multicasts.filter((message) => message.record.delivery === "total" && message.deliveries.has(other));
}

import type { History } from "./history.ts";
import { hears, livesOf, nameOf } from "./ledger.ts";

/** G1: nothing is delivered twice, altered, or without having been sent, and no acknowledgement is made up. */
export function checkIntegrity(history: History): string[] {
  const violations: string[] = [];
  for (const life of livesOf(history)) {
    for (const delivery of life.deliveries) {
      const { message, record } = delivery;
      if (!message) {
        violations.push(`${life.label} delivered ${record.from}#${record.n}, which nobody sent`);
        continue;
      }
      const fault = message.deliveries.get(life) !== delivery
        ? "twice"
        : message.record.digest !== record.digest
        ? "altered"
        : !hears(life, message)
        ? "although it was not meant for it"
        : message.refused && "although its sender was told that it reached nobody";
      if (fault) violations.push(`${life.label} delivered ${nameOf(message)} ${fault}`);
    }
    for (const message of life.sends) {
      for (const id of message.handledBy ?? []) {
        if (id === life.member.id && !hears(life, message)) continue;
        if ([...message.deliveries.keys()].some(({ member }) => member.id === id)) continue;
        violations.push(`${nameOf(message)} was acknowledged as handled by ${id}, which never delivered it`);
      }
    }
  }
  return violations;
}

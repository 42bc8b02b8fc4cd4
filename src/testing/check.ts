import { checkBoundedMemory } from "./checkers/bounded_memory.ts";
import { checkConvergence } from "./checkers/convergence.ts";
import { checkFifo } from "./checkers/fifo.ts";
import { checkIntegrity } from "./checkers/integrity.ts";
import { checkOnePrimary } from "./checkers/one_primary.ts";
import { checkQuorum } from "./checkers/quorum.ts";
import { checkSelfDelivery } from "./checkers/self_delivery.ts";
import { checkTotalOrder } from "./checkers/total_order.ts";
import { checkViews } from "./checkers/views.ts";
import { checkVirtualSynchrony } from "./checkers/virtual_synchrony.ts";
import type { Checker, History } from "./checkers/history.ts";

/** One checker for each guarantee, by the guarantee's name. */
export const checkers: Readonly<Record<string, Checker>> = Object.freeze({
  G1: checkIntegrity,
  G2: checkFifo,
  G3: checkViews,
  G4: checkVirtualSynchrony,
  G5: checkTotalOrder,
  G6: checkSelfDelivery,
  G8: checkConvergence,
  G9: checkBoundedMemory,
  G11: checkQuorum,
  G14: checkOnePrimary,
});

/** Every violation in a history, each beginning with the name of its guarantee. A sound history has none. */
export function checkHistory(history: History): string[] {
  return Object.entries(checkers).flatMap(([name, check]) => check(history).map((fault) => `${name}: ${fault}`));
}

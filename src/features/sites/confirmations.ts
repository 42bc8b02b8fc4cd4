import type { FeatureParts } from "../feature.ts";
import type { Tell } from "./control.ts";

interface PendingConfirmation {
  readonly awaited: Set<string>;
  readonly confirmed: (hasSuccessor: boolean) => void;
  hasSuccessor: boolean;
}

export interface ConfirmationsParts extends Pick<FeatureParts, "roster"> {
  readonly tell: Tell;
}

/** Tells a gateway when its multicasts are stable: at every member of the view. */
export class Confirmations {
  readonly #parts: ConfirmationsParts;
  readonly #pending = new Map<number, PendingConfirmation>();
  #lastSerial = 0;

  constructor(parts: ConfirmationsParts) {
    this.#parts = parts;
  }

  /** Calls back once all have what this member has multicast so far, or never if the epoch ends first. */
  request(confirmed: (hasSuccessor: boolean) => void): void {
    const { roster, tell } = this.#parts;
    const serial = ++this.#lastSerial;
    this.#pending.set(serial, {
      awaited: new Set(roster.view!.members.map(({ id }) => id)),
      confirmed,
      hasSuccessor: false,
    });
    tell({ type: "sync", serial });
  }

  answered(from: string, serial: number, hasSuccessor: boolean): void {
    const pending = this.#pending.get(serial);
    if (!pending?.awaited.delete(from)) return;
    pending.hasSuccessor ||= hasSuccessor;
    if (pending.awaited.size > 0) return;
    this.#pending.delete(serial);
    pending.confirmed(pending.hasSuccessor);
  }

  epochEnded(): void {
    this.#pending.clear();
  }
}

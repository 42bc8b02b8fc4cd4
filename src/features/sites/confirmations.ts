import type { Session } from "../../channel/session.ts";

interface Pending {
  readonly awaited: Set<string>;
  readonly confirmed: (heir: boolean) => void;
  heir: boolean;
}

/** Tells a gateway when its multicasts are stable: at every member of the view. */
export class Confirmations {
  readonly #session: Session;
  readonly #pending = new Map<number, Pending>();
  #lastSerial = 0;

  constructor(session: Session) {
    this.#session = session;
  }

  /** Calls back once all have what this member has multicast so far, or never if the epoch ends first. */
  request(confirmed: (heir: boolean) => void): void {
    const { roster, sites } = this.#session;
    const serial = ++this.#lastSerial;
    this.#pending.set(serial, { awaited: new Set(roster.view!.members.map(({ id }) => id)), confirmed, heir: false });
    sites.tell({ type: "sync", serial });
  }

  answered(from: string, serial: number, heir: boolean): void {
    const pending = this.#pending.get(serial);
    if (!pending?.awaited.delete(from)) return;
    pending.heir ||= heir;
    if (pending.awaited.size > 0) return;
    this.#pending.delete(serial);
    pending.confirmed(pending.heir);
  }

  epochEnded(): void {
    this.#pending.clear();
  }
}

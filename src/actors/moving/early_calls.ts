import type { Clock } from "../../base/adapter.ts";
import { SingleTimer } from "../common/timer.ts";

/** The table of a caller on the other side of a merge may have a version that this one never reaches. */
const LONGEST_WAIT_MS = 1000;

/** The calls of members that have seen a table which this host has yet to see. Their credit bounds them. */
export class EarlyCalls {
  readonly #timer: SingleTimer;
  #calls: { readonly version: number; admit(): void }[] = [];

  constructor(clock: Clock) {
    this.#timer = new SingleTimer(clock, () => this.release(Infinity));
  }

  hold(version: number, admit: () => unknown): Promise<unknown> {
    if (!this.#timer.isSet) this.#timer.set(LONGEST_WAIT_MS);
    return new Promise((resolve) =>
      this.#calls.push({ version, admit: () => resolve(new Promise((to) => to(admit()))) })
    );
  }

  /** Admits those up to a version, in the order of their arrival. */
  release(version: number): void {
    const due = this.#calls.filter((call) => call.version <= version);
    this.#calls = this.#calls.filter((call) => call.version > version);
    if (this.#calls.length === 0) this.#timer.cancel();
    for (const call of due) call.admit();
  }
}

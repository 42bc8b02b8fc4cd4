/** Finds the actors that have had no turn for a while. */
import type { Clock } from "../../base/adapter.ts";
import { SingleTimer } from "../common/timer.ts";
import type { Slot } from "./slot.ts";

/** How many are dealt with before the event loop turns. */
const SLICE = 500;
/** An actor is found this share of the idle time late at most. */
const SWEEPS_PER_IDLE = 4;

export class IdleWatch {
  readonly #idleMs: number;
  readonly #clock: Clock;
  readonly #found: (slots: Slot[]) => Promise<void> | undefined;
  readonly #timer: SingleTimer;
  readonly #watched = new Set<Slot>();
  #sweep = 0;
  #sweeping = false;

  /** `found` never rejects. A slot is watched no longer once it has been found, until it is used again. */
  constructor(clock: Clock, idleMs: number, found: (slots: Slot[]) => Promise<void> | undefined) {
    this.#clock = clock;
    this.#idleMs = idleMs;
    this.#found = found;
    this.#timer = new SingleTimer(clock, () => void this.#run());
  }

  used(slot: Slot): void {
    const isWatched = slot.usedIn >= 0;
    slot.usedIn = this.#sweep;
    if (isWatched) return;
    this.#watched.add(slot);
    this.#arm();
  }

  has(slot: Slot): boolean {
    return this.#watched.has(slot);
  }

  forget(slot: Slot): void {
    slot.usedIn = -1;
    this.#watched.delete(slot);
    if (this.#watched.size === 0) this.#timer.cancel();
  }

  #arm(): void {
    if (!this.#timer.isSet && !this.#sweeping && this.#watched.size > 0) {
      this.#timer.set(this.#idleMs / SWEEPS_PER_IDLE);
    }
  }

  async #run(): Promise<void> {
    const before = ++this.#sweep - SWEEPS_PER_IDLE;
    let slice: Slot[] = [];
    this.#sweeping = true;
    for (const slot of this.#watched) {
      if (slot.usedIn >= before) continue;
      this.forget(slot);
      if (slice.push(slot) < SLICE) continue;
      await this.#found(slice);
      await new Promise<void>((resolve) => this.#clock.defer(resolve));
      slice = [];
    }
    await this.#found(slice);
    this.#sweeping = false;
    this.#arm();
  }
}

/** The timers of actors' alarms. A timer only wakes its actor, whose own `alarmAt` then says whether the alarm is due. */
import type { Clock } from "../../base/adapter.ts";
import { LONGEST_TIMER_MS } from "../../base/checks.ts";
import { retryDelay } from "../common/timer.ts";
import type { Slot } from "./slot.ts";

const FIRST_RETRY_MS = 1000;
const LONGEST_RETRY_MS = 60_000;

interface Wake {
  readonly at: number;
  /** Absent from when the timer has rung until its turn has ended. */
  cancel: (() => void) | undefined;
  readonly failures: number;
}

export class AlarmTimers {
  readonly #clock: Clock;
  readonly #ring: (slot: Slot) => Promise<boolean>;
  readonly #ended: (slot: Slot) => void;
  readonly #wakes = new Map<Slot, Wake>();

  /** `ring` gives the actor its turn, and says whether that succeeded. `ended` hears of a slot that has no timer left. */
  constructor(clock: Clock, ring: (slot: Slot) => Promise<boolean>, ended: (slot: Slot) => void) {
    this.#clock = clock;
    this.#ring = ring;
    this.#ended = ended;
  }

  get size(): number {
    return this.#wakes.size;
  }

  has(slot: Slot): boolean {
    return this.#wakes.has(slot);
  }

  /** Makes the timer fit `alarmAt`. One that has rung does so once its turn has ended. */
  follow(slot: Slot): void {
    const wake = this.#wakes.get(slot);
    if (wake && !wake.cancel) return;
    if (slot.alarmAt === undefined) this.cancel(slot);
    else this.#set(slot, slot.alarmAt, 0);
  }

  wakeBy(slot: Slot, at: number): void {
    const wake = this.#wakes.get(slot);
    if (!wake || (wake.cancel && at < wake.at)) this.#set(slot, at, 0);
  }

  cancel(slot: Slot): void {
    this.#wakes.get(slot)?.cancel?.();
    this.#wakes.delete(slot);
  }

  #set(slot: Slot, at: number, failures: number): void {
    this.cancel(slot);
    const delayMs = Math.min(Math.max(at - this.#clock.now(), 0), LONGEST_TIMER_MS);
    const wake: Wake = { at, failures, cancel: this.#clock.after(delayMs, () => void this.#rung(slot, wake)) };
    this.#wakes.set(slot, wake);
  }

  async #rung(slot: Slot, wake: Wake): Promise<void> {
    wake.cancel = undefined;
    const succeeded = await this.#ring(slot);
    if (this.#wakes.get(slot) !== wake) return;
    this.#wakes.delete(slot);
    if (succeeded) {
      this.follow(slot);
      return this.#ended(slot);
    }
    const [now, failures] = [this.#clock.now(), wake.failures + 1];
    const retryAt = now + retryDelay(failures, FIRST_RETRY_MS, LONGEST_RETRY_MS);
    this.#set(slot, slot.alarmAt !== undefined && slot.alarmAt > now ? slot.alarmAt : retryAt, failures);
  }
}

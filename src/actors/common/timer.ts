import type { Clock } from "../../base/adapter.ts";

/** A timer that runs at most once at a time. */
export class SingleTimer {
  readonly #clock: Clock;
  readonly #ring: () => void;
  #cancel: (() => void) | undefined;

  constructor(clock: Clock, ring: () => void) {
    this.#clock = clock;
    this.#ring = ring;
  }

  get isSet(): boolean {
    return this.#cancel !== undefined;
  }

  /** Replaces the time at which it rings. */
  set(delayMs: number): void {
    this.#cancel?.();
    this.#cancel = this.#clock.after(Math.max(delayMs, 0), () => {
      this.#cancel = undefined;
      this.#ring();
    });
  }

  cancel(): void {
    this.#cancel?.();
    this.#cancel = undefined;
  }
}

/** The wait after `failures` failures in a row, which doubles up to `mostMs`. */
export function retryDelay(failures: number, firstMs: number, mostMs: number): number {
  return Math.min(firstMs * 2 ** (failures - 1), mostMs);
}

/**
 * This member's reading of a map's time.
 *
 * A copy has a clock of its own, which starts with its first write and counts microseconds. Each message of writes
 * carries its sender's reading, its _stamp_, and verdicts rest on stamps alone. A member reads the time as its monotonic
 * clock and an offset, which it raises when it meets a later stamp. So it lags behind the fastest member by about a
 * message's delay, and no wall clock has a say.
 */

/** Where a clock starts. It leaves room below for the past of copies that are merged in, and 0 stands for no time. */
export const FIRST_STAMP: number = 2 ** 50;
/** With the longest `ttl` on top it is still a safe integer. */
export const LAST_STAMP: number = 2 ** 52;
export const PER_MS = 1000;

/** A map's time at one moment of this member's. */
export interface Reading {
  /** Names the map's clock, or is 0. */
  readonly clock: number;
  readonly time: number;
  readonly atMs: number;
}

export class MapClock {
  /** This member's monotonic clock. */
  readonly localMs: () => number;
  #clock = 0;
  #offset = 0;

  constructor(localMs: () => number) {
    this.localMs = localMs;
  }

  /** 0 while the map has no clock. */
  now(): number {
    return this.#clock === 0 ? 0 : Math.round(this.localMs() * PER_MS) + this.#offset;
  }

  /** The clock goes forward to the reading, or changes to its clock. */
  follow(clock: number, time: number, atMs: number = clock && this.localMs()): void {
    const offset = time - Math.round(atMs * PER_MS);
    if (clock !== this.#clock || offset > this.#offset) this.#offset = offset;
    this.#clock = clock;
  }

  toLocalMs(time: number): number {
    return (time - this.#offset) / PER_MS;
  }

  /** A clock that goes on as this one does now, whatever this one follows later. */
  copy(): MapClock {
    const copy = new MapClock(this.localMs);
    [copy.#clock, copy.#offset] = [this.#clock, this.#offset];
    return copy;
  }
}

/**
 * Has the entries removed that have expired or are too many, by ordered writes, with one timer for the whole map.
 *
 * Any member may sweep, since the coordinator need not have the map. Each waits for as long as its place in the view
 * says, so as a rule the first does it and the others find nothing left.
 */
import type { Scope } from "../../channel/scope.ts";
import { Alarm } from "../common/alarm.ts";
import { clockOf } from "../common/scopes.ts";
import type { MapReplica } from "./replica.ts";

/** The least time between two sweeps that leave nothing behind, and so the most that an expiry waits for the first member. */
const PAUSE_MS = 50;
/** How much longer each member waits than the one before it, up to the last place that makes a difference. */
const STAGGER_MS = 250;
const LAST_PLACE = 8;
const RETRY_MS = 1000;

export class Sweeper {
  readonly #scope: Scope;
  readonly #replica: Pick<MapReplica<unknown>, "time" | "firstDeadline" | "legacy" | "storedCount">;
  readonly #maxEntries: number;
  readonly #sweep: () => Promise<unknown>;
  readonly #alarm: Alarm;
  /** How long this member leaves it to others. It is infinite while it cannot write. */
  #delayMs = Infinity;
  #notBeforeMs = -Infinity;
  #tooManySinceMs: number | undefined;
  #sweeping = false;

  /** `sweep` resolves with `true` if it has left something to do. */
  constructor(
    scope: Scope,
    replica: Pick<MapReplica<unknown>, "time" | "firstDeadline" | "legacy" | "storedCount">,
    maxEntries: number,
    sweep: () => Promise<unknown>,
  ) {
    this.#scope = scope;
    this.#replica = replica;
    this.#maxEntries = maxEntries || Infinity;
    this.#sweep = sweep;
    this.#alarm = new Alarm(() => clockOf(scope), () => this.#ring());
    scope.watch("disconnected", () => this.stop());
    scope.watch("closed", () => this.stop());
  }

  viewChanged(): void {
    const { view: { members, primary }, self } = this.#scope;
    const place = members.findIndex(({ id }) => id === self.id);
    this.#delayMs = primary ? Math.min(place, LAST_PLACE) * STAGGER_MS : Infinity;
  }

  /** Some member has swept. */
  swept(): void {
    this.#notBeforeMs = this.#replica.time.localMs() + PAUSE_MS;
  }

  /** To be called when the copy has changed. */
  review(): void {
    if (!this.#sweeping) this.#alarm.set(this.#dueMs());
  }

  stop(): void {
    this.#delayMs = Infinity;
    this.#alarm.cancel();
  }

  #dueMs(): number {
    const { time, firstDeadline, legacy, storedCount } = this.#replica;
    if (storedCount <= this.#maxEntries) this.#tooManySinceMs = undefined;
    else this.#tooManySinceMs ??= time.localMs();
    const dueMs = this.#tooManySinceMs ?? (firstDeadline === undefined ? Infinity : time.toLocalMs(firstDeadline));
    // A timer may round its delay down.
    return legacy ? Infinity : Math.ceil(Math.max(dueMs, this.#notBeforeMs) + this.#delayMs);
  }

  async #ring(): Promise<void> {
    if (this.#dueMs() > this.#replica.time.localMs()) return this.review();
    this.#sweeping = true;
    try {
      while (await this.#sweep() === true);
    } catch {
      // The next view may come first, and nobody waits for a sweep.
      this.#notBeforeMs = this.#replica.time.localMs() + RETRY_MS;
    }
    this.#sweeping = false;
    this.review();
  }
}

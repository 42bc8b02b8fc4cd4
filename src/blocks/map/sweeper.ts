/**
 * Has the entries removed that have expired or are too many, by ordered writes, with one timer for the whole map.
 *
 * Any member may sweep, since the coordinator need not have the map. Each waits for as long as its place in the view
 * says, so as a rule the first does it and the others find nothing left.
 */
import type { Scope } from "../../channel/scope.ts";
import { Alarm } from "../common/alarm.ts";
import { clockOf } from "../common/scopes.ts";
import { SWEEP_ENTRIES } from "./applying.ts";
import { PER_MS } from "./map_clock.ts";
import type { MapReplica } from "./replica.ts";
import { type Write, writeOf, type WriteOutcome } from "./writes.ts";

/** The least time between two sweeps that leave nothing behind, and so the most that an expiry waits for the first member. */
const PAUSE_MS = 50;
/** How much longer each member waits than the one before it, up to the last place that makes a difference. */
const STAGGER_MS = 250;
const LAST_PLACE = 8;
const RETRY_MS = 1000;

type SweptMap = Pick<MapReplica<unknown>, "time" | "firstDeadline" | "legacy" | "storedCount" | "suspended">;

export class Sweeper {
  readonly #scope: Scope;
  readonly #replica: SweptMap;
  readonly #maxEntries: number;
  readonly #submit: (write: Write) => Promise<WriteOutcome>;
  readonly #alarm: Alarm;
  /** How long this member leaves it to others. It is infinite while it cannot write. */
  #delayMs = Infinity;
  #notBeforeMs = -Infinity;
  /** Since when there has been work that no deadline calls for. */
  #owedSinceMs: number | undefined;
  #sweeping = false;

  constructor(
    scope: Scope,
    replica: SweptMap,
    maxEntries: number,
    submit: (write: Write) => Promise<WriteOutcome>,
  ) {
    this.#scope = scope;
    this.#replica = replica;
    this.#maxEntries = maxEntries || Infinity;
    this.#submit = submit;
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
    const { time, firstDeadline, legacy, storedCount, suspended } = this.#replica;
    if (storedCount <= this.#maxEntries && !suspended?.size) this.#owedSinceMs = undefined;
    else this.#owedSinceMs ??= time.localMs();
    const dueMs = this.#owedSinceMs ?? (firstDeadline === undefined ? Infinity : time.toLocalMs(firstDeadline));
    // A timer may round its delay down.
    return legacy ? Infinity : Math.ceil(Math.max(dueMs, this.#notBeforeMs) + this.#delayMs);
  }

  async #ring(): Promise<void> {
    if (this.#dueMs() > this.#replica.time.localMs()) return this.review();
    this.#sweeping = true;
    try {
      while (await this.#sweep());
    } catch {
      // The next view may come first, and nobody waits for a sweep.
      this.#notBeforeMs = this.#replica.time.localMs() + RETRY_MS;
    }
    this.#sweeping = false;
    this.review();
  }

  /** Resolves with whether more is left to do. */
  async #sweep(): Promise<boolean> {
    const { time, suspended } = this.#replica;
    const resumes = (suspended?.first(SWEEP_ENTRIES) ?? []).map(({ key, hash, atMs }) =>
      writeOf("resume", key, hash, Math.max(Math.round((atMs - time.localMs()) * PER_MS), 1))
    );
    const outcomes = await Promise.all([...resumes, writeOf("sweep")].map(async (write) => await this.#submit(write)));
    return outcomes.at(-1) === true || resumes.length === SWEEP_ENTRIES;
  }
}

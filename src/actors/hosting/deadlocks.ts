/**
 * Fails a call that waits for an actor which in turn waits for the caller. Once a handler's call has been in a queue for
 * a moment, its host follows the unanswered calls of the turn in front, from actor to actor and member to member.
 */
import type { Clock } from "../../base/adapter.ts";
import { HostRefusal } from "../common/failures.ts";
import { retryDelay } from "../common/timer.ts";
import type { Turn } from "../common/turn.ts";
import type { TurnScheduler } from "./scheduler.ts";
import type { Slot } from "./slot.ts";

const FIRST_CHECK_MS = 25;
const LATEST_CHECK_MS = 1000;
/** The most actors in a circle that is found, and the most calls of one turn that are followed. */
export const LONGEST_CIRCLE = 64;
export const MOST_WAITS = 1000;

const DEADLOCK = new HostRefusal(
  "deadlock",
  "no",
  "the actor is busy with a call that waits for this one: pass on what the callee needs, or call back from an alarm",
);

/** The ids of `turn` and of the turns that it waits for. */
export async function waitsOf(turn: Turn | undefined, trail: readonly string[]): Promise<string[]> {
  if (!turn?.id) return [];
  const { id, dependencies = [] } = turn;
  if (trail.includes(id) || trail.length >= LONGEST_CIRCLE) return [id];
  const waits = await Promise.all([...dependencies].slice(0, MOST_WAITS).map((call) => call.waits([...trail, id])));
  return [...new Set([id, ...waits.flat()])].slice(0, MOST_WAITS);
}

export class DeadlockWatch {
  readonly #clock: Clock;
  readonly #scheduler: TurnScheduler;
  /** Each with the function that stops its timer. */
  readonly #watched = new Map<Slot, () => void>();

  constructor(clock: Clock, scheduler: TurnScheduler) {
    this.#clock = clock;
    this.#scheduler = scheduler;
  }

  /** A handler's call has joined the slot's queue. */
  watch(slot: Slot): void {
    if (!this.#watched.has(slot)) this.#arm(slot, 1);
  }

  forget(slot: Slot): void {
    this.#watched.get(slot)?.();
    this.#watched.delete(slot);
  }

  #arm(slot: Slot, round: number): void {
    const delayMs = retryDelay(round, FIRST_CHECK_MS, LATEST_CHECK_MS);
    this.#watched.set(slot, this.#clock.after(delayMs, () => void this.#check(slot, round)));
  }

  async #check(slot: Slot, round: number): Promise<void> {
    const { turn } = slot;
    const waits = new Set(await waitsOf(turn, []));
    if (!this.#watched.delete(slot)) return;
    if (slot.turn === turn && waits.size > 0) this.#scheduler.refuse(slot, DEADLOCK, ({ origin }) => waits.has(origin));
    if (slot.hasNestedCall) this.#arm(slot, slot.turn === turn ? round + 1 : 1);
  }
}

/** One window: the credit of one scope and lane towards one member or the group, and the sends that wait for it. */
import { Queue } from "../../base/queue.ts";
import type { Mode } from "../../wire/bundle.ts";
import type { Lane, MessageRecord } from "../../wire/message.ts";

/** A send that has to wait. */
export interface Waiter {
  readonly window: CreditWindow;
  readonly mode: Mode;
  /** Emptied once the messages have left, which may be before the promise resolves. */
  records: readonly MessageRecord[];
  readonly cost: number;
  /** Whether it may use the overdraft. */
  urgent: boolean;
  /** Asked at its turn whether its messages are to leave at all. Until that is known, the window waits. */
  wanted: (() => boolean | undefined) | undefined;
  readonly onLeave: (() => void) | undefined;
  /** Cleared once it has been called. */
  settled: ((error?: Error) => void) | undefined;
}

export class CreditWindow {
  readonly scope: string;
  readonly lane: Lane;
  /** A member's id, or `undefined` for the group. */
  readonly to: string | undefined;
  /** Sends whose messages have not left, in order. */
  readonly waiting: Queue<Waiter> = new Queue();
  /** Sends whose messages left to make way for an urgent one, and whose promises wait for room in the window. */
  readonly pushed: Queue<Waiter> = new Queue();
  /** How many of `waiting` are urgent. */
  urgentCount = 0;
  /** What the slowest receiver has yet to consume. */
  usedBytes = 0;
  /** Whether credit has failed to come since the window last had room. */
  starved = false;
  /** Whether a pause or a state transfer keeps it shut, whatever the credit. */
  shut = false;
  /** Whether its scope has been closed, so that it is forgotten once all its credit is back. */
  retired = false;
  /** Multicasts that are not delivered here yet, and whose receivers are therefore not settled. */
  #unassignedBytes = 0;
  readonly #debts = new Map<string, { bytes: number; creditAt: number }>();

  constructor(scope: string, lane: Lane, to: string | undefined) {
    this.scope = scope;
    this.lane = lane;
    this.to = to;
  }

  get hasWaiters(): boolean {
    return this.waiting.length > 0 || this.pushed.length > 0;
  }

  charge(cost: number): void {
    this.#unassignedBytes += cost;
    this.usedBytes += cost;
  }

  /** Some of what was charged is now known to be for `receivers`, who will each grant it back. */
  assign(cost: number, receivers: readonly { readonly id: string }[], now: number): void {
    this.#unassignedBytes -= cost;
    for (const { id } of receivers) {
      const debt = this.#debtOf(id, now);
      if (debt.bytes <= 0) debt.creditAt = now;
      debt.bytes += cost;
    }
    this.#recount();
  }

  /** A grant may come before `assign` does, when a receiver delivers a `total` message sooner than its sender. */
  credit(id: string, bytes: number, now: number): void {
    const debt = this.#debtOf(id, now);
    debt.bytes = Math.max(debt.bytes - bytes, -this.#unassignedBytes);
    debt.creditAt = now;
    this.#recount();
  }

  forgive(id: string): void {
    this.#debts.delete(id);
    this.#recount();
  }

  /** The receivers that alone would fill a window of `windowBytes`, and how long each has granted nothing. */
  debtors(windowBytes: number, now: number): { id: string; silentMs: number }[] {
    return [...this.#debts].filter(([, debt]) => debt.bytes > 0 && debt.bytes + this.#unassignedBytes >= windowBytes)
      .map(([id, debt]) => ({ id, silentMs: now - debt.creditAt }));
  }

  #debtOf(id: string, now: number): { bytes: number; creditAt: number } {
    let debt = this.#debts.get(id);
    if (!debt) this.#debts.set(id, debt = { bytes: 0, creditAt: now });
    return debt;
  }

  #recount(): void {
    let most = 0;
    for (const { bytes } of this.#debts.values()) if (bytes > most) most = bytes;
    this.usedBytes = this.#unassignedBytes + most;
  }
}

import { MusterError } from "../../base/errors.ts";
import { Action } from "./lock_table.ts";

/** An exclusive lock has one holder. A shared one has any number, while no exclusive one has the name. */
export type LockMode = "exclusive" | "shared";

/** A lock of a `LockManager`, while its callback runs. */
export interface NamedLock {
  readonly name: string;
  readonly mode: LockMode;
  /** Higher than that of every earlier holder. Have the guarded resource refuse a lower one than it has seen. */
  readonly token: number;
  /** Aborts when the lock is no longer held, with a `MusterError` that says why. */
  readonly signal: AbortSignal;
  /** Milliseconds for which the lock is sure to be held, unless it is stolen. 0 once it is not held. */
  readonly remaining: number;
}

/** One call of `request`, until its promise has settled. */
export interface LockRequest {
  readonly id: number;
  readonly name: string;
  readonly action: number;
  readonly callback: (lock: NamedLock | null) => unknown;
  /** Settle the caller's promise. */
  readonly resolve: (value: unknown) => void;
  readonly reject: (reason: unknown) => void;
  /** Stops listening to the caller's signal. */
  unlisten: (() => void) | undefined;
  /** It is `sent` once a write has taken it to the table, and `unavailable` if that turned it down. */
  state: "unsent" | "sent" | "unavailable" | "ended";
  /** Present once its callback has been called. */
  lock: HeldLock | undefined;
}

/** The one lease on all of a member's locks. */
export interface SharedLease {
  now(): number;
  endsAt: number;
}

/** Its signal, and the reason of a release, are made only if they are read: both cost more than the lock itself. */
export class HeldLock implements NamedLock {
  readonly name: string;
  readonly mode: LockMode;
  readonly token: number;
  #lease: SharedLease | undefined;
  #reason: unknown;
  #controller: AbortController | undefined;

  constructor({ name, action }: LockRequest, token: number, lease: SharedLease) {
    this.name = name;
    this.mode = action === Action.shared || action === Action.tryShared ? "shared" : "exclusive";
    this.token = token;
    this.#lease = lease;
  }

  get signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      if (!this.#lease) this.#abort();
    }
    return this.#controller.signal;
  }

  get remaining(): number {
    return this.#lease ? Math.max(this.#lease.endsAt - this.#lease.now(), 0) : 0;
  }

  /** Without a reason, it was released. Only the first call counts. */
  static end(lock: HeldLock, reason?: unknown): void {
    if (!lock.#lease) return;
    lock.#lease = undefined;
    lock.#reason = reason;
    lock.#abort();
  }

  #abort(): void {
    this.#controller?.abort(this.#reason ?? new MusterError("aborted", "The lock was released"));
  }
}

import { z } from "zod";
import { checkFunction, checkKeys, duration, parseOptions } from "../../base/checks.ts";
import { MusterError } from "../../base/errors.ts";
import { storageOption } from "../../features/state/keeping.ts";
import type { Storage } from "../../storage/storage.ts";
import { limitWait, type Parent, type TimedOptions } from "../common/scopes.ts";
import { DEFAULT_LEASE_MS, RENEWALS_PER_LEASE } from "./lease_wait.ts";
import type { Ticket } from "./ticket.ts";
import { tokenFloor } from "./token_floor.ts";
import { WaitQueueClient } from "./wait_queue_client.ts";

/** Options of `new Lock` and `new LockManager`. */
export interface LockOptions {
  /** Milliseconds for which a holder that hears nothing may go on. Keep it well over `timeouts.suspect`. Default 10,000. */
  readonly lease?: number;
  /** The least that the next token may be. `Date.now` keeps tokens rising through a restart of the whole group. */
  readonly tokenFloor?: () => number;
  /** Keeps tokens rising through a restart of the whole group, whatever the clocks say. All members name the same one. */
  readonly storage?: Storage;
}

/** A lock while it is held. It renews itself. */
export interface Lease extends AsyncDisposable {
  /** Higher than that of every earlier holder. Have the guarded resource refuse a lower one than it has seen. */
  readonly token: number;
  /** Aborts when the lock is no longer held, with a `MusterError` that says why. */
  readonly signal: AbortSignal;
  /** Milliseconds for which the lock is sure to be held, by the clock at this instant. 0 once it is not. */
  readonly remaining: number;
  /** Lets the next in line have the lock. Idempotent, and never rejects. */
  release(): Promise<void>;
}

export const lockOptions: z.ZodObject = z.strictObject({
  lease: duration.optional(),
  tokenFloor,
  storage: storageOption,
});

/** A fair lock for the whole group, held on a lease. It needs the channel's `quorum` option, and is not re-entrant. */
export class Lock implements AsyncDisposable {
  readonly #name: string;
  readonly #leaseMs: number;
  readonly #floor: (() => number) | undefined;
  readonly #client: WaitQueueClient;

  /** Joins the lock of this name. A quorum of members must do so, even if they never acquire it. */
  constructor(parent: Parent, name: string, options?: LockOptions) {
    const { lease = DEFAULT_LEASE_MS, tokenFloor, storage } = parseOptions<LockOptions>(lockOptions, options, "Lock");
    this.#name = name;
    this.#leaseMs = lease;
    this.#floor = tokenFloor;
    this.#client = new WaitQueueClient(parent, "lock", name, storage);
  }

  /** Waits for the lock, behind all who asked before. Outside a primary view it fails as `no-quorum`. */
  acquire(options: TimedOptions = {}): Promise<Lease> {
    return this.#acquire(options, false);
  }

  /** Acquires the lock, runs `task`, and releases the lock however that ends. */
  async run<T>(task: (lease: Lease) => T | PromiseLike<T>, options: TimedOptions = {}): Promise<T> {
    checkFunction("A task", task);
    const lease = await this.#acquire(options, true);
    try {
      return await task(lease);
    } finally {
      await lease.release();
    }
  }

  /** Gives up this member's lease and its places in line, and stops taking part. Idempotent. */
  close(): Promise<void> {
    return this.#client.close();
  }

  /** Closes the lock. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #acquire(options: TimedOptions, forTask: boolean): Promise<Lease> {
    checkKeys(options, ["signal", "timeout"], "acquire");
    const { scope } = this.#client;
    if (scope.view.quorum < 1) {
      throw new TypeError(
        `A lock needs the channel's "quorum" option: set it to "majority", or to a majority of the members`,
      );
    }
    const ticket = this.#client.enter();
    let unlimit: (() => void) | undefined;
    try {
      unlimit = limitWait(scope, `Acquiring the lock "${this.#name}"`, options, (error) => ticket.end(error));
      let { token, owedUntil, sentAt } = await ticket.claim(this.#leaseMs, this.#floor);
      if (owedUntil !== undefined) {
        await ticket.sleepUntil(owedUntil);
        sentAt = await ticket.renew();
      }
      while (scope.clock.now() >= sentAt + this.#leaseMs) sentAt = await ticket.renew();
      ticket.signal.throwIfAborted();
      ticket.hasJob = forTask;
      return this.#hold(ticket, token, sentAt);
    } catch (error) {
      ticket.end(error);
      throw error;
    } finally {
      unlimit?.();
    }
  }

  #hold(ticket: Ticket, token: number, sentAt: number): Lease {
    const { clock } = this.#client.scope;
    const leaseMs = this.#leaseMs;
    let endsAt = sentAt + leaseMs;
    const expire = async (): Promise<void> => {
      while (clock.now() < endsAt) await ticket.sleepUntil(endsAt);
      const message = `The lease on the lock "${this.#name}" could not be renewed in time: stop, and acquire it again`;
      ticket.end(new MusterError("lease-ended", message));
    };
    const renew = async (): Promise<never> => {
      for (;;) {
        await ticket.sleepUntil(sentAt + leaseMs / RENEWALS_PER_LEASE);
        sentAt = clock.now();
        await ticket.renew().then((from) => clock.now() < endsAt && (endsAt = from + leaseMs), () => {});
      }
    };
    ticket.leased = true;
    // Both end with the ticket. Should either fail first, nothing would keep the lease or end it.
    for (const duty of [expire(), renew()]) duty.catch((error) => ticket.resign(error));
    const release = () => ticket.end(new MusterError("aborted", "The lock was released"));
    return {
      token,
      signal: ticket.signal,
      get remaining() {
        return ticket.signal.aborted ? 0 : Math.max(endsAt - clock.now(), 0);
      },
      release,
      [Symbol.asyncDispose]: release,
    };
  }
}

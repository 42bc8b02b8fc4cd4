import type { Clock } from "../base/adapter.ts";
import { MusterError, reasonOf } from "../base/errors.ts";
import { guardClock } from "../base/guard.ts";
import type { Roster } from "./roster.ts";
import { closedError, type ScopeRegistry } from "./scopes/registry.ts";

/** Whether a connection still works. A fault in one of its parts ends it, with its cause, and never the process. */
export class ConnectionState {
  /** From the moment that it starts leaving: why nothing more can be sent. */
  refusal: MusterError | undefined;
  stopped = false;
  readonly #roster: Pick<Roster, "view">;
  readonly #stop: (reason: MusterError) => void;

  /** `stop` ends the connection after a fault. */
  constructor(roster: Pick<Roster, "view">, stop: (reason: MusterError) => void) {
    this.#roster = roster;
    this.#stop = stop;
  }

  /** Throws unless a scope can send now. */
  checkUsable(registry: ScopeRegistry): void {
    if (registry.closed || registry.refusal || this.refusal || !this.#roster.view) throw this.#whyUnusable(registry);
  }

  /** Runs work that has no caller to throw to: a turn, a timer, or what follows a promise. */
  guard<T>(work: () => T): T | undefined {
    try {
      return work();
    } catch (cause) {
      this.fail(cause);
      return undefined;
    }
  }

  fail(cause: unknown): void {
    if (cause instanceof MusterError) return this.#stop(cause);
    const message = `The member stopped on an internal error, which is a bug to report: ${reasonOf(cause)}`;
    this.#stop(new MusterError("internal", message, { cause, delivered: "maybe" }));
  }

  /** The same clock, with every callback guarded. */
  guardClock(clock: Clock): Clock {
    return guardClock(clock, (cause) => this.fail(cause));
  }

  #whyUnusable(registry: ScopeRegistry): MusterError {
    if (registry.closed) return closedError();
    const refusal = this.refusal ?? registry.refusal;
    if (refusal) return new MusterError(refusal.code, refusal.message);
    return new MusterError("not-connected", "The channel is still connecting: await connect()");
  }
}

/** Events between their arrival and their dispatch. Credit bounds how many there are. */
import type { Clock } from "../../base/adapter.ts";
import type { MusterError } from "../../base/errors.ts";
import { Queue } from "../../base/queue.ts";
import type { ConnectionState } from "../connection_state.ts";
import type { Driver } from "../driver.ts";
import type { HandlerActivity } from "../handler_activity.ts";
import type { Roster } from "../roster.ts";
import { type Notice, ROOT_SCOPE, type ScopeRegistry } from "../scopes/registry.ts";
import type { Seams } from "../seams.ts";
import { type QueuedEvent, ScopeQueue } from "./scope_queue.ts";

/** - `waiting`: until `schedule` is called. - `busy`: it needs another turn. */
export type Progress = "passed" | "waiting" | "busy";

/** A point that the events of all scopes pass together. */
export interface Checkpoint {
  pass(deadline: number): Progress;
}

export interface InboxParts {
  readonly clock: Clock;
  readonly roster: Pick<Roster, "view">;
  readonly driver: Pick<Driver, "wake">;
  readonly handlers: HandlerActivity;
  readonly connection: Pick<ConnectionState, "stopped">;
  readonly seams: Pick<Seams, "stateOf">;
}

export class Inbox {
  readonly queues: Map<string, ScopeQueue> = new Map();
  readonly #parts: InboxParts;
  /** One entry an event, in order of arrival, which keeps that order across scopes. */
  readonly #turns = new Queue<ScopeQueue | Checkpoint>();
  /** The turns of events that have missed their own. They are the older, so they come first. */
  readonly #overdue = new Queue<ScopeQueue>();
  /** Whether the first turn is a checkpoint's that cannot be passed yet. */
  #waiting = false;
  #interrupted = false;

  constructor(parts: InboxParts) {
    this.#parts = parts;
  }

  get pending(): boolean {
    return this.#overdue.length > 0 || (this.#turns.length > 0 && !this.#waiting);
  }

  /** Starts delivering to a scope. Its first event is the current view, if there is one. */
  open(registry: ScopeRegistry): void {
    const state = this.#parts.seams.stateOf(registry);
    let after = state.loading;
    const scopeQueue = new ScopeQueue(registry, state);
    this.queues.set(registry.name, scopeQueue);
    if (after) this.post(scopeQueue, { kind: "barrier", pass: () => !after });
    after?.then(() => {
      after = undefined;
      this.resume(registry.name);
    });
    const { view } = this.#parts.roster;
    if (view) this.post(scopeQueue, { kind: "view", view });
  }

  close({ name }: ScopeRegistry): void {
    const scopeQueue = this.queues.get(name);
    this.queues.delete(name);
    // Later, because a handler of this very queue may be on the stack.
    if (scopeQueue) this.#parts.clock.defer(() => scopeQueue.clear());
  }

  awaitsState(scope: string): boolean {
    const scopeQueue = this.queues.get(scope);
    return scopeQueue !== undefined && (this.#waiting || scopeQueue.held || scopeQueue.state.lacking);
  }

  isQueued(scope: string): boolean {
    return (this.queues.get(scope)?.length ?? 0) > 0;
  }

  post(scopeQueue: ScopeQueue, event: QueuedEvent): void {
    scopeQueue.push(event);
    scopeQueue.turns++;
    this.#turns.push(scopeQueue);
    this.#parts.driver.wake();
  }

  /** Lines a checkpoint up, or with none lets the one that waits try again. */
  schedule(checkpoint?: Checkpoint): void {
    if (checkpoint) this.#turns.push(checkpoint);
    else this.#waiting = false;
    this.#parts.driver.wake();
  }

  /** Resolves once the queues that pass `test` have dispatched all that they hold now. Nothing if there are none. */
  caughtUp(test: (scopeQueue: ScopeQueue) => boolean): Promise<void> | undefined {
    const waits = [...this.queues.values()].filter(test).map((scopeQueue) => {
      return new Promise<void>((reached) => this.post(scopeQueue, { kind: "marker", reached }));
    });
    return waits.length > 0 ? Promise.all(waits).then(() => {}) : undefined;
  }

  /** Posts to every scope. */
  announce(notice: Notice): void {
    for (const scopeQueue of this.queues.values()) this.post(scopeQueue, notice);
  }

  announceError(error: MusterError): void {
    this.post(this.queues.get(ROOT_SCOPE)!, { kind: "error", error });
  }

  /** A scope's state has changed, so what stood at a barrier or was put off may go on. */
  resume(scope: string): void {
    const scopeQueue = this.queues.get(scope);
    if (!scopeQueue) return;
    scopeQueue.held = false;
    for (; scopeQueue.turns < scopeQueue.length; scopeQueue.turns++) this.#overdue.push(scopeQueue);
    this.#parts.driver.wake();
  }

  /** Ends this turn's dispatch, so that code which awaited a promise runs before the next event. */
  interrupt(): void {
    this.#interrupted = true;
  }

  /** Runs user code until nothing is left, or the clock passes `deadline`. */
  dispatch(deadline: number): void {
    const { handlers, connection, clock } = this.#parts;
    this.#interrupted = false;
    handlers.running = true;
    while (this.pending && !this.#interrupted && !connection.stopped) {
      const queue = this.#overdue.length > 0 ? this.#overdue : this.#turns;
      if (!this.#take(queue.peek()!, deadline)) break;
      queue.shift();
      if (this.pending && clock.now() >= deadline) break;
    }
    handlers.running = false;
  }

  /** False when it needs another turn. */
  #take(turn: ScopeQueue | Checkpoint, deadline: number): boolean {
    if (turn instanceof ScopeQueue) {
      if (!turn.held && !turn.registry.closed && !turn.step(deadline)) return false;
      turn.turns--;
      return true;
    }
    const progress = turn.pass(deadline);
    this.#waiting = progress === "waiting";
    return progress === "passed";
  }
}

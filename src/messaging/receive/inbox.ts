import type { MusterError } from "../../base/errors.ts";
import { Queue } from "../../base/queue.ts";
import type { Session } from "../../channel/session.ts";
import type { ParcelEvent } from "../../protocol/events.ts";
import { Mode } from "../../wire/bundle.ts";
import { Lane } from "../../wire/message.ts";
import type { ParcelReader } from "../../wire/parcel.ts";
import { RouteKind } from "../../wire/route.ts";
import type { Peer } from "../roster.ts";
import { type Notice, ROOT_SCOPE, type ScopeRegistry, SITES_SCOPE } from "../scopes/registry.ts";
import { ParcelDispatch } from "./parcel_dispatch.ts";
import { noSuchScope, type QueuedEvent, ScopeQueue, type ScopeState } from "./scope_queue.ts";

/** - `waiting`: until `schedule` is called. - `busy`: it needs another turn. */
export type Progress = "passed" | "waiting" | "busy";

/** A point that the events of all scopes pass together. */
export interface Checkpoint {
  pass(deadline: number): Progress;
}

/** Events between their arrival and their dispatch. Credit bounds how many there are. */
export class Inbox {
  readonly queues: Map<string, ScopeQueue> = new Map();
  readonly #session: Session;
  /** One entry a letter, in order of arrival, which keeps that order across scopes. */
  readonly #turns = new Queue<ScopeQueue | Checkpoint>();
  /** The turns of letters that have missed their own. They are the older, so they come first. */
  readonly #overdue = new Queue<ScopeQueue>();
  /** Whether the first turn is a checkpoint's that cannot be passed yet. */
  #waiting = false;
  #interrupted = false;

  constructor(session: Session) {
    this.#session = session;
  }

  get pending(): boolean {
    return this.#overdue.length > 0 || (this.#turns.length > 0 && !this.#waiting);
  }

  /** Starts delivering to a namespace, once `after` has resolved. Its first event is the current view, if there is one. */
  open(registry: ScopeRegistry, state: ScopeState, after?: Promise<unknown>): void {
    const scopeQueue = new ScopeQueue(registry, state);
    this.queues.set(registry.name, scopeQueue);
    if (after) this.post(scopeQueue, { kind: "barrier", pass: () => !after });
    after?.then(() => {
      after = undefined;
      this.resume(registry.name);
    });
    const { view } = this.#session.roster;
    if (view) this.post(scopeQueue, { kind: "view", view });
  }

  close({ name }: ScopeRegistry): void {
    const scopeQueue = this.queues.get(name);
    this.queues.delete(name);
    // Later, because a handler of this very mailbox may be on the stack.
    if (scopeQueue) this.#session.clock.defer(() => scopeQueue.clear());
  }

  awaitsState(scope: string): boolean {
    const scopeQueue = this.#queueFor(scope);
    return scopeQueue !== undefined && (this.#waiting || scopeQueue.held || scopeQueue.state.lacking);
  }

  isQueued(scope: string): boolean {
    return (this.#queueFor(scope)?.length ?? 0) > 0;
  }

  post(scopeQueue: ScopeQueue, event: QueuedEvent): void {
    scopeQueue.push(event);
    scopeQueue.turns++;
    this.#turns.push(scopeQueue);
    this.#session.driver.wake();
  }

  /** Lines a checkpoint up, or with none lets the one that waits try again. */
  schedule(checkpoint?: Checkpoint): void {
    if (checkpoint) this.#turns.push(checkpoint);
    else this.#waiting = false;
    this.#session.driver.wake();
  }

  /** Resolves once the mailboxes that pass `test` have dispatched all that they hold now. Nothing if there are none. */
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
    this.#session.driver.wake();
  }

  receive(peer: Peer, reader: ParcelReader, { multicast, mode, placedBy }: ParcelEvent): void {
    const session = this.#session;
    const { settings, credit, sites, meter } = session;
    const { scope, lane, cost } = reader;
    const own = peer.member === session.self;
    const account = credit.take(peer, scope, lane, multicast, own || mode !== Mode.unreliable, cost);
    if (scope === SITES_SCOPE) return sites.ingress.receive(reader, account);
    if (reader.route) {
      if (sites.gatewayHost?.throttled) account.withheld = true;
      // What is only for another site is multicast so that every gateway has it.
      if (reader.route.reach !== RouteKind.everywhere) return credit.consume(account, cost);
    }
    if (lane === Lane.replies) {
      credit.consume(account, cost);
      while (reader.next()) session.requester.receive(peer, reader);
      return;
    }
    if (!account.owed && account.unconsumed > settings.limits.windowBytes + cost) {
      meter.dropped("unreliable-overflow");
      return credit.consume(account, cost);
    }
    const scopeQueue = this.queues.get(scope);
    const total = mode === Mode.total;
    const discarded = own && multicast && settings.discardOwn && scope === ROOT_SCOPE;
    const registry = scopeQueue?.registry ?? session.system;
    const dispatch = new ParcelDispatch(session, registry, reader, account, { placedBy, total, discarded });
    if (total) scopeQueue?.state.updateArrived();
    if (scopeQueue) this.post(scopeQueue, dispatch);
    else dispatch.skip(noSuchScope);
  }

  /** Ends this turn's dispatch, so that code which awaited a promise runs before the next event. */
  interrupt(): void {
    this.#interrupted = true;
  }

  /** Runs user code until nothing is left, or the clock passes `deadline`. */
  dispatch(deadline: number): void {
    const session = this.#session;
    this.#interrupted = false;
    session.handlers.running = true;
    while (this.pending && !this.#interrupted && !session.stopped) {
      const queue = this.#overdue.length > 0 ? this.#overdue : this.#turns;
      if (!this.#take(queue.peek()!, deadline)) break;
      queue.shift();
      if (this.pending && session.clock.now() >= deadline) break;
    }
    session.handlers.running = false;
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

  /** The credit of what other sites send is kept apart, but it waits in the channel's mailbox. */
  #queueFor(scope: string): ScopeQueue | undefined {
    return this.queues.get(scope === SITES_SCOPE ? ROOT_SCOPE : scope);
  }
}

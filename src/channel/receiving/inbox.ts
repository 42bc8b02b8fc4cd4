import type { MusterError } from "../../errors.ts";
import type { ParcelEvent } from "../../protocol/events.ts";
import { Queue } from "../../queue.ts";
import { Mode } from "../../wire/bundle.ts";
import { Lane } from "../../wire/message.ts";
import type { ParcelReader } from "../../wire/parcel.ts";
import { Reach } from "../../wire/waybill.ts";
import { type Namespace, type Notice, ROOT_SCOPE, SITES_SCOPE } from "../namespace.ts";
import type { Peer } from "../roster.ts";
import type { Session } from "../session.ts";
import { type Letter, Mailbox, noSuchScope, type ScopeState } from "./mailbox.ts";
import { ParcelDispatch } from "./parcel_dispatch.ts";

/** - `waiting`: until `schedule` is called. - `busy`: it needs another turn. */
export type Progress = "passed" | "waiting" | "busy";

/** A point that the events of all scopes pass together. */
export interface Checkpoint {
  pass(deadline: number): Progress;
}

/** Events between their arrival and their dispatch. Credit bounds how many there are. */
export class Inbox {
  readonly mailboxes: Map<string, Mailbox> = new Map();
  readonly #session: Session;
  /** One entry a letter, in order of arrival, which keeps that order across scopes. */
  readonly #turns = new Queue<Mailbox | Checkpoint>();
  /** The turns of letters that have missed their own. They are the older, so they come first. */
  readonly #overdue = new Queue<Mailbox>();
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
  open(namespace: Namespace, state: ScopeState, after?: Promise<unknown>): void {
    const mailbox = new Mailbox(namespace, state);
    this.mailboxes.set(namespace.name, mailbox);
    if (after) this.post(mailbox, { kind: "barrier", pass: () => !after });
    after?.then(() => {
      after = undefined;
      this.resume(namespace.name);
    });
    const { view } = this.#session.roster;
    if (view) this.post(mailbox, { kind: "view", view });
  }

  close({ name }: Namespace): void {
    const mailbox = this.mailboxes.get(name);
    this.mailboxes.delete(name);
    // Later, because a handler of this very mailbox may be on the stack.
    if (mailbox) this.#session.clock.defer(() => mailbox.clear());
  }

  awaitsState(scope: string): boolean {
    const mailbox = this.#mailboxFor(scope);
    return mailbox !== undefined && (this.#waiting || mailbox.held || mailbox.state.lacking);
  }

  isQueued(scope: string): boolean {
    return (this.#mailboxFor(scope)?.length ?? 0) > 0;
  }

  post(mailbox: Mailbox, letter: Letter): void {
    mailbox.push(letter);
    mailbox.turns++;
    this.#turns.push(mailbox);
    this.#session.driver.wake();
  }

  /** Lines a checkpoint up, or with none lets the one that waits try again. */
  schedule(checkpoint?: Checkpoint): void {
    if (checkpoint) this.#turns.push(checkpoint);
    else this.#waiting = false;
    this.#session.driver.wake();
  }

  /** Resolves once the mailboxes that pass `test` have dispatched all that they hold now. Nothing if there are none. */
  caughtUp(test: (mailbox: Mailbox) => boolean): Promise<void> | undefined {
    const waits = [...this.mailboxes.values()].filter(test).map((mailbox) => {
      return new Promise<void>((reached) => this.post(mailbox, { kind: "marker", reached }));
    });
    return waits.length > 0 ? Promise.all(waits).then(() => {}) : undefined;
  }

  /** Posts to every scope. */
  announce(notice: Notice): void {
    for (const mailbox of this.mailboxes.values()) this.post(mailbox, notice);
  }

  announceError(error: MusterError): void {
    this.post(this.mailboxes.get(ROOT_SCOPE)!, { kind: "error", error });
  }

  /** A scope's state has changed, so what stood at a barrier or was put off may go on. */
  resume(scope: string): void {
    const mailbox = this.mailboxes.get(scope);
    if (!mailbox) return;
    mailbox.held = false;
    for (; mailbox.turns < mailbox.length; mailbox.turns++) this.#overdue.push(mailbox);
    this.#session.driver.wake();
  }

  receive(peer: Peer, reader: ParcelReader, { multicast, mode, placedBy }: ParcelEvent): void {
    const session = this.#session;
    const { settings, credit, sites, meter } = session;
    const { scope, lane, cost } = reader;
    const own = peer.member === session.self;
    const account = credit.take(peer, scope, lane, multicast, own || mode !== Mode.unreliable, cost);
    if (scope === SITES_SCOPE) return sites.imports.receive(reader, account);
    if (reader.waybill) {
      if (sites.seat?.throttled) account.withheld = true;
      // What is only for another site is multicast so that every gateway has it.
      if (reader.waybill.reach !== Reach.everywhere) return credit.consume(account, cost);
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
    const mailbox = this.mailboxes.get(scope);
    const total = mode === Mode.total;
    const discarded = own && multicast && settings.discardOwn && scope === ROOT_SCOPE;
    const namespace = mailbox?.namespace ?? session.system;
    const dispatch = new ParcelDispatch(session, namespace, reader, account, { placedBy, total, discarded });
    if (total) mailbox?.state.updateArrived();
    if (mailbox) this.post(mailbox, dispatch);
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
  #take(turn: Mailbox | Checkpoint, deadline: number): boolean {
    if (turn instanceof Mailbox) {
      if (!turn.held && !turn.namespace.closed && !turn.step(deadline)) return false;
      turn.turns--;
      return true;
    }
    const progress = turn.pass(deadline);
    this.#waiting = progress === "waiting";
    return progress === "passed";
  }

  /** The credit of what other sites send is kept apart, but it waits in the channel's mailbox. */
  #mailboxFor(scope: string): Mailbox | undefined {
    return this.mailboxes.get(scope === SITES_SCOPE ? ROOT_SCOPE : scope);
  }
}

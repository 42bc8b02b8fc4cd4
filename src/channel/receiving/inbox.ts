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
import { Replica } from "../state/replica.ts";
import { type Letter, Mailbox, noSuchScope } from "./mailbox.ts";
import { ParcelDispatch } from "./parcel_dispatch.ts";

/** Events between their arrival and their dispatch. Credit bounds how many there are. */
export class Inbox {
  readonly mailboxes: Map<string, Mailbox> = new Map();
  readonly #session: Session;
  /** One entry a letter, in order of arrival, which keeps that order across scopes. */
  readonly #turns = new Queue<Mailbox>();
  #interrupted = false;

  constructor(session: Session) {
    this.#session = session;
  }

  get pending(): boolean {
    return this.#turns.length > 0;
  }

  /** Starts delivering to a namespace. Its first event is the current view, if there is one. */
  open(namespace: Namespace): void {
    const mailbox = new Mailbox(namespace, new Replica(this.#session, namespace));
    this.mailboxes.set(namespace.name, mailbox);
    const { view } = this.#session.roster;
    if (view) this.post(mailbox, { kind: "view", view });
  }

  close({ name }: Namespace): void {
    const mailbox = this.mailboxes.get(name);
    this.mailboxes.delete(name);
    // Later, because a handler of this very mailbox may be on the stack.
    if (mailbox) this.#session.clock.defer(() => mailbox.clear());
    mailbox?.replica.close();
  }

  awaitsState(scope: string): boolean {
    const mailbox = this.#mailboxFor(scope);
    return mailbox !== undefined && (mailbox.held || mailbox.replica.lacking);
  }

  isQueued(scope: string): boolean {
    return (this.#mailboxFor(scope)?.length ?? 0) > 0;
  }

  post(mailbox: Mailbox, letter: Letter): void {
    mailbox.push(letter);
    this.#turns.push(mailbox);
    this.#session.driver.wake();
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
    for (let i = 0; i < mailbox.length; i++) this.#turns.push(mailbox);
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
    const dispatch = new ParcelDispatch(session, mailbox?.namespace ?? session.system, reader, account, { placedBy });
    if (mode === Mode.total) mailbox?.replica.expectUpdate();
    if (!mailbox) dispatch.skip(noSuchScope);
    else if (own && multicast && settings.discardOwn && scope === ROOT_SCOPE) {
      mailbox.replica.noteUpdate();
      dispatch.skip();
    } else this.post(mailbox, dispatch);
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
    for (let mailbox; (mailbox = this.#turns.peek()) && !this.#interrupted && !session.stopped;) {
      if (!mailbox.held && !mailbox.namespace.closed && !mailbox.step(deadline)) break;
      this.#turns.shift();
      if (this.#turns.length > 0 && session.clock.now() >= deadline) break;
    }
    session.handlers.running = false;
  }

  /** The credit of what other sites send is kept apart, but it waits in the channel's mailbox. */
  #mailboxFor(scope: string): Mailbox | undefined {
    return this.mailboxes.get(scope === SITES_SCOPE ? ROOT_SCOPE : scope);
  }
}

import { MusterError } from "../../base/errors.ts";
import type { Scope } from "../../channel/scope.ts";
import type { WaitQueueState } from "../../compat/blocks.ts";
import type { Storage } from "../../storage/storage.ts";
import { StateMachine } from "../common/machine.ts";
import { clockOf, type Parent, reportFault } from "../common/scopes.ts";
import { closed, disconnected, noQuorum, RETRY_MS } from "./failures.ts";
import { Ticket } from "./ticket.ts";
import { envelope, memberOf, type QueueOperation, type TokenGrant, WaitQueue } from "./wait_queue.ts";

const MOST_TICKETS = 10_000;

/** By parent, kind and name: the clients that have been closed, but have yet to withdraw their tickets. */
const lingering = new WeakMap<Parent, Map<string, WaitQueueClient>>();

/** This member's part in a queue. It leaves no ticket behind, since one at the front would stop the whole group. */
export class WaitQueueClient {
  readonly queue: WaitQueue;
  readonly scope: Scope;
  /** From when the member resigns, until it has left. */
  leaving = false;
  readonly #kind: string;
  readonly #parent: Parent;
  readonly #key: string;
  readonly #machine: StateMachine<QueueOperation, TokenGrant | undefined, WaitQueueState>;
  readonly #tickets = new Map<string, Ticket>();
  #lastNumber = 0;
  #closing: Promise<void> | undefined;
  #sweeping = false;
  #cancelRetry: (() => void) | undefined;

  constructor(parent: Parent, kind: string, name: string, storage?: Storage) {
    const queue = this.queue = new WaitQueue(kind, name, {
      now: () => this.scope.clock.now(),
      loaded: () => this.#tickets.forEach((ticket) => ticket.review()),
      resign: () => {
        // A `connect` that is given up ends without the event that would take this back.
        this.leaving = this.scope.status === "connected";
        // Those that wait go first, so that none of them is granted what the holder gives up.
        return [...this.#tickets.values()].reverse().flatMap((ticket) => ticket.resign(disconnected()) ?? []);
      },
    });
    this.#kind = kind;
    this.#parent = parent;
    this.#key = `${kind}:${name}`;
    // This one withdraws the other's tickets in its stead, so it must not give its own the same numbers.
    const predecessor = lingering.get(parent)?.get(this.#key);
    if (predecessor) {
      this.#lastNumber = predecessor.#lastNumber;
      lingering.get(parent)!.delete(this.#key);
      predecessor.scope.close();
    }
    this.#machine = new StateMachine(parent, {
      envelope,
      state: Object.assign(queue, { storage }),
      apply: (step, { from: { id } }) => {
        const grant = queue.apply(step, id);
        if (step.kind === "quit" && id === scope.self.id) scope.close();
        this.#tickets.get(queue.first!)?.review();
        this.#sweep();
        return grant;
      },
      view: (view) => {
        queue.view(view);
        for (const ticket of this.#tickets.values()) {
          if (view.primary || ticket.leased) ticket.review();
          else ticket.end(noQuorum(kind, name, view));
        }
        this.#sweep();
      },
    });
    const scope = this.scope = this.#machine.scope as Scope;
    scope.watch("closed", () => this.#endAll(closed(kind)));
    scope.watch("disconnected", ({ error }) => {
      this.leaving = false;
      this.#endAll(error ?? disconnected());
      if (this.#closing) scope.close();
    });
  }

  /** Makes a ticket, which joins the queue when it is claimed. Throws when the channel is not connected. */
  enter(): Ticket {
    if (this.#closing || this.scope.status === "closed") throw closed(this.#kind);
    if (this.leaving) throw disconnected();
    if (this.#tickets.size >= MOST_TICKETS) {
      throw new MusterError("overloaded", `${MOST_TICKETS} requests of this member already wait: await some first`);
    }
    const id = `${this.scope.self.id}:${++this.#lastNumber}`;
    const ticket = new Ticket(id, {
      queue: this.queue,
      clock: clockOf(this.scope),
      submit: (step, signal) => this.#machine.submit(step, { signal }),
      done: () => {
        this.#tickets.delete(id);
        this.#sweep();
      },
    });
    this.#tickets.set(id, ticket);
    return ticket;
  }

  /** Ends every ticket. Outside a primary view the scope stays open until the tickets could be withdrawn. */
  close(): Promise<void> {
    return this.#closing ??= Promise.resolve().then(() => {
      this.#endAll(closed(this.#kind));
      if (this.#lastNumber === 0 || this.scope.status !== "connected") return this.scope.close();
      return this.#withdraw({ kind: "quit" }).then(() => this.#linger());
    });
  }

  #linger(): void {
    if (this.scope.status === "closed") return;
    const clients = lingering.get(this.#parent) ?? new Map<string, WaitQueueClient>();
    lingering.set(this.#parent, clients.set(this.#key, this));
    this.scope.watch("closed", () => clients.get(this.#key) === this && clients.delete(this.#key));
  }

  #endAll(reason: MusterError): void {
    this.#cancelRetry?.();
    this.#cancelRetry = undefined;
    for (const ticket of this.#tickets.values()) ticket.end(reason);
  }

  /** Withdraws what could not be withdrawn when its ticket ended. */
  #sweep(): void {
    const { scope, queue: { first } } = this;
    if (this.#sweeping || this.#cancelRetry || scope.status !== "connected" || !scope.view.primary) return;
    if (this.#closing) this.#withdraw({ kind: "quit" }).catch(reportFault(scope));
    else if (first && memberOf(first) === scope.self.id && !this.#tickets.has(first)) {
      this.#withdraw({ kind: "leave", ticket: first }).catch(reportFault(scope));
    }
  }

  async #withdraw(step: QueueOperation): Promise<void> {
    this.#sweeping = true;
    const failed = await this.#machine.submit(step).then(() => false, () => true);
    this.#sweeping = false;
    if (!failed) return this.#sweep();
    if (this.scope.status !== "connected") return;
    this.#cancelRetry ??= clockOf(this.scope).after(RETRY_MS, () => {
      this.#cancelRetry = undefined;
      this.#sweep();
    });
  }
}

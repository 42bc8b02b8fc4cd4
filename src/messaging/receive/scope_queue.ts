/** The events of one scope that wait to be dispatched. Each scope has its own, so a state transfer holds up no other. */
import type { Failure } from "../../api/errors.ts";
import type { Member, View } from "../../api/member.ts";
import { Queue } from "../../base/queue.ts";
import { MessageKind } from "../../wire/message.ts";
import { makeView } from "../roster.ts";
import type { ScopeState } from "../scope_state.ts";
import type { Notice, ScopeRegistry } from "../scopes/registry.ts";
import { ParcelDispatch } from "./parcel_dispatch.ts";

/** A point in the order at which state is captured or set. It is passed once `pass` returns true. */
export interface Barrier {
  readonly kind: "barrier";
  pass(): boolean;
}

/** Says when all before it has been dispatched, or never will be. */
export interface Marker {
  readonly kind: "marker";
  reached(): void;
}

export type QueuedEvent = ParcelDispatch | Notice | Barrier | Marker;

const COVERED: Failure = {
  code: "state-failed",
  reason: "its state was being replaced, so the message was left to the snapshot",
  delivered: "maybe",
};

/** The answer for a message to a scope that this member does not have. */
export function noSuchScope(kind: MessageKind): Failure {
  const code = kind === MessageKind.request ? "unknown-method" : "unknown-type";
  return { code, reason: "this member does not have that scope", delivered: "no" };
}

export class ScopeQueue {
  readonly registry: ScopeRegistry;
  readonly state: ScopeState;
  /** Whether it stands at a barrier. */
  held = false;
  /** How many turns the inbox has lined up for it. */
  turns = 0;
  readonly #events = new Queue<QueuedEvent>();
  /** What came while there was no state to apply it to, and that no snapshot will stand in for. */
  readonly #putOff = new Queue<ParcelDispatch | Marker>();
  #putOffView: View | undefined;
  /** Whether the first event is a barrier that has begun. What follows it decides which view fits the new state. */
  #inBarrier = false;

  constructor(registry: ScopeRegistry, state: ScopeState) {
    this.registry = registry;
    this.state = state;
  }

  get length(): number {
    return this.#events.length + this.#putOff.length + (this.#putOffView ? 1 : 0);
  }

  push(event: QueuedEvent): void {
    this.#events.push(event);
  }

  /** Whether a transfer keeps a member's messages from their handlers. With `covered`, a snapshot that has them counts. */
  holdsBack(sender: Member, covered: boolean): boolean {
    if (this.state.lacking) return covered;
    for (let index = 0; this.held && index < this.#events.length; index++) {
      const event = this.#events.peek(index);
      if (event instanceof ParcelDispatch && event.from === sender) return true;
    }
    return false;
  }

  /** What waits here will be applied to a copy that has lost a merge, so its receipts must not add up to a quorum. */
  disown(self: string): void {
    for (let index = 0; index < this.#events.length; index++) {
      const event = this.#events.peek(index);
      if (event instanceof ParcelDispatch && !event.to) event.placedBy = self;
    }
  }

  /** Dispatches the first event. False when it needs another turn. */
  step(deadline: number): boolean {
    const { state } = this;
    const event = this.#events.peek();
    // A view comes right after the barrier of its epoch, and supersedes the one that was put off.
    const superseded = event !== undefined && "kind" in event && event.kind === "view";
    if (!state.lacking && !superseded && !this.#inBarrier) {
      if (this.#putOffView) return this.#show(this.#putOffView);
      if (this.#putOff.length > 0) return this.#run(this.#putOff.peek()!, deadline) && !!this.#putOff.shift();
    }
    if (!event) return true;
    if (event instanceof ParcelDispatch && event.update && state.skipping) event.skip(() => COVERED);
    else if (event instanceof ParcelDispatch || event.kind === "marker") {
      if (state.lacking) this.#putOff.push(event);
      else if (!this.#run(event, deadline)) return false;
    } else if (event.kind === "barrier") {
      if ((this.held = this.#inBarrier = !event.pass())) return true;
    } else if (event.kind !== "view") this.registry.raise(event);
    else if (state.lacking) this.#putOffView = event.view;
    else this.#show(event.view);
    this.#events.shift();
    return true;
  }

  /** Gives back the credit of all that will not be dispatched. */
  clear(): void {
    for (const event of [...this.#putOff.extract(), ...this.#events.extract()]) {
      if (event instanceof ParcelDispatch) event.skip(noSuchScope);
      else if (event.kind === "marker") event.reached();
    }
    this.#putOffView = undefined;
  }

  #run(event: ParcelDispatch | Marker, deadline: number): boolean {
    if (!(event instanceof ParcelDispatch)) {
      event.reached();
      return true;
    }
    const { update, count } = event;
    if (!update) return event.run(deadline);
    event.placedBy = this.state.placeOf(event.placedBy);
    if (event.discarded) event.skip();
    const whole = event.discarded || event.run(deadline);
    update.last = event.number;
    update.isFence = event.isFence;
    this.state.applied(update, event.count - count, whole);
    return whole;
  }

  #show(view: View): true {
    const { registry } = this;
    // A scope that missed views, or is new, hears what changed since the last view that it saw.
    const missed = this.#putOffView !== undefined || (!registry.view && view.joined.length < view.members.length);
    const merged = view.merged ?? this.#putOffView?.merged;
    this.#putOffView = undefined;
    registry.raise({ kind: "view", view: missed ? makeView({ ...view, merged }, registry.view) : view });
    this.state.viewShown();
    return true;
  }
}

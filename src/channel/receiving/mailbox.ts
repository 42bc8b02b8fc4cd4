import { Queue } from "../../queue.ts";
import { MessageKind } from "../../wire/message.ts";
import type { Failure } from "../api/errors.ts";
import type { View } from "../api/member.ts";
import type { Namespace, Notice } from "../namespace.ts";
import { makeView } from "../roster.ts";
import type { Replica } from "../state/replica.ts";
import { ParcelDispatch } from "./parcel_dispatch.ts";

/** A point in the order at which state is captured or set. It is passed once `pass` returns true. */
export interface Barrier {
  readonly kind: "barrier";
  pass(): boolean;
}

export type Letter = ParcelDispatch | Notice | Barrier;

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

/** The events of one scope that wait to be dispatched. Each scope has its own, so a state transfer holds up no other. */
export class Mailbox {
  readonly namespace: Namespace;
  readonly replica: Replica;
  /** Whether it stands at a barrier. */
  held = false;
  readonly #letters = new Queue<Letter>();
  /** What came while there was no state to apply it to, and that no snapshot will stand in for. */
  readonly #putOff = new Queue<ParcelDispatch>();
  #putOffView: View | undefined;
  /** Whether the first letter is a barrier that has begun. What follows it decides which view fits the new state. */
  #inBarrier = false;

  constructor(namespace: Namespace, replica: Replica) {
    this.namespace = namespace;
    this.replica = replica;
  }

  get length(): number {
    return this.#letters.length + this.#putOff.length + (this.#putOffView ? 1 : 0);
  }

  push(letter: Letter): void {
    this.#letters.push(letter);
  }

  /** What waits here will be applied to a copy that has lost a merge, so its receipts must not add up to a quorum. */
  disown(self: string): void {
    for (let index = 0; index < this.#letters.length; index++) {
      const letter = this.#letters.peek(index);
      if (letter instanceof ParcelDispatch && !letter.to) letter.placedBy = self;
    }
  }

  /** Dispatches the first letter. False when it needs another turn. */
  step(deadline: number): boolean {
    const { replica } = this;
    const letter = this.#letters.peek();
    // A view comes right after the barrier of its epoch, and supersedes the one that was put off.
    const superseded = letter !== undefined && "kind" in letter && letter.kind === "view";
    if (!replica.lacking && !superseded && !this.#inBarrier) {
      if (this.#putOffView) return this.#show(this.#putOffView);
      if (this.#putOff.length > 0) return this.#putOff.peek()!.run(deadline) && this.#putOff.shift() !== undefined;
    }
    if (!letter) return true;
    if (letter instanceof ParcelDispatch) {
      if (!letter.to && replica.skipping) letter.skip(() => COVERED);
      else if (replica.lacking) this.#putOff.push(letter);
      else {
        if (!letter.to) replica.noteUpdate();
        if (!letter.run(deadline)) return false;
      }
    } else if (letter.kind === "barrier") {
      if ((this.held = this.#inBarrier = !letter.pass())) return true;
    } else if (letter.kind !== "view") this.namespace.raise(letter);
    else if (replica.lacking) this.#putOffView = letter.view;
    else this.#show(letter.view);
    this.#letters.shift();
    return true;
  }

  /** Gives back the credit of all that will not be dispatched. */
  clear(): void {
    for (const letter of [...this.#putOff.extract(), ...this.#letters.extract()]) {
      if (letter instanceof ParcelDispatch) letter.skip(noSuchScope);
    }
    this.#putOffView = undefined;
  }

  #show(view: View): true {
    const { namespace } = this;
    // A scope that missed views, or is new, hears what changed since the last view that it saw.
    const missed = this.#putOffView !== undefined || (!namespace.view && view.joined.length < view.members.length);
    const merged = view.merged ?? this.#putOffView?.merged;
    this.#putOffView = undefined;
    namespace.raise({ kind: "view", view: missed ? makeView({ ...view, merged }, namespace.view) : view });
    this.replica.viewShown();
    return true;
  }
}

import type { HostRefusal } from "./failures.ts";

/** An unanswered call that a turn has made. */
export interface Dependency {
  /** The turns that its actor runs or waits for. `trail` has those that have been asked already. Never rejects. */
  waits(trail: readonly string[]): Promise<string[]>;
}

/** One use of an actor, from its start to its end: a call, an alarm, or a save. An actor has one at a time. */
export class Turn {
  /** The turn whose handler is on the stack, which it is until its first `await`. */
  static current: Turn | undefined;
  /** Unique in the group. It gets one with its first call. */
  id: string | undefined;
  dependencies: Set<Dependency> | undefined;
  /** Whether time may have passed between its start and the handler's. */
  hasWaited = false;
  /** Whether the handler has been called. */
  begun = false;
  /** Whether the handler and its saves have finished. */
  concluded = false;
  /** Why its caller gets no answer. The handler may still be running. */
  refusal: HostRefusal | undefined;
  /** Fails its call, once that has become a promise. */
  reject: ((refusal: HostRefusal) => void) | undefined;
  /** Ends the wait for a turn that outlasts interruptions. */
  abandoned: (() => void) | undefined;
  /** The end of the saves that it has begun. It resolves with the last one's failure, if any. */
  saving: Promise<unknown> | undefined;
  /** Whether it has set or cancelled the alarm, or cleared the actor, so that it ends with a save. */
  mustSave = false;

  /** Whether what the actor does now is part of this turn. */
  get isOpen(): boolean {
    return this.begun && !this.concluded;
  }
}

import type { MusterError } from "../../base/errors.ts";
import type { Actor } from "../common/actor.ts";
import type { Turn } from "../common/turn.ts";

/** What an actor's methods do. */
export interface ActorControls {
  save(actor: ActorInstance): Promise<void>;
  alarm(actor: ActorInstance, ms: number | null): void;
  clear(actor: ActorInstance): void;
  turnOf(actor: ActorInstance): Turn | undefined;
}

/** An actor, from its start until it moves or is put away. Its signal is made only if it is read. */
export class ActorInstance implements Actor {
  readonly key: string;
  state: unknown;
  readonly token: number;
  readonly #controls: ActorControls;
  #controller: AbortController | undefined;
  #abortedBy: MusterError | undefined;

  constructor(controls: ActorControls, key: string, state: unknown, token: number) {
    this.key = key;
    this.state = state;
    this.token = token;
    this.#controls = controls;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#abortedBy) this.#controller.abort(this.#abortedBy);
    return this.#controller.signal;
  }

  save(): Promise<void> {
    const saved = this.#controls.save(this);
    // One that a handler does not await fails its call, and must not end the process.
    saved.catch(() => {});
    return saved;
  }

  alarm(ms: number | null): void {
    this.#controls.alarm(this, ms);
  }

  clear(): void {
    this.#controls.clear(this);
  }

  static turnOf(actor: ActorInstance): Turn | undefined {
    return actor.#controls.turnOf(actor);
  }

  static abortedBy(actor: ActorInstance): MusterError | undefined {
    return actor.#abortedBy;
  }

  static abort(actor: ActorInstance, reason: MusterError): void {
    actor.#abortedBy ??= reason;
    actor.#controller?.abort(reason);
  }

  /** Gives it a new signal, if its own has aborted. */
  static revive(actor: ActorInstance): void {
    if (actor.#abortedBy) actor.#abortedBy = actor.#controller = undefined;
  }
}

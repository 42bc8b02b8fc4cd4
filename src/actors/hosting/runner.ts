/** Runs a handler in its turn: starts the actor first, and answers only after its saves and while the lease lasts. */
import type { Clock } from "../../base/adapter.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { isThenable } from "../../base/waiting.ts";
import type { Actor } from "../common/actor.ts";
import { actorEnded, HostRefusal, keyLost, leaseEnded, refusalOf } from "../common/failures.ts";
import { Turn } from "../common/turn.ts";
import type { AlarmTimers } from "./alarms.ts";
import { type ActorControls, ActorInstance } from "./instance.ts";
import type { ActorLives } from "./lives.ts";
import type { Persistence } from "./persistence.ts";
import type { TurnScheduler } from "./scheduler.ts";
import type { Slot, Slots } from "./slot.ts";
import type { StateFormat } from "./state_format.ts";

export interface RunnerParts {
  readonly clock: Clock;
  readonly slots: Slots;
  readonly scheduler: TurnScheduler;
  readonly alarms: AlarmTimers;
  readonly lives: () => ActorLives;
  readonly format: StateFormat;
  readonly persistence: Persistence | undefined;
  readonly lease: { readonly isValid: boolean };
  readonly onAlarm: ((actor: Actor) => unknown) | undefined;
  report(error: MusterError): void;
}

export function lapsedDuring(begun: boolean): HostRefusal {
  return new HostRefusal("lease-ended", begun ? "maybe" : "no", "its owner's lease ended, so another may have the key");
}

export class HandlerRunner implements ActorControls {
  readonly #parts: RunnerParts;

  constructor(parts: RunnerParts) {
    this.#parts = parts;
  }

  /** Gives what `handler` gives, without a promise where that can be. */
  invoke(slot: Slot, turn: Turn, handler: (actor: ActorInstance) => unknown): unknown {
    if (slot.actor && !slot.doubted) return this.#call(slot, turn, handler);
    const failed = (cause: unknown): never => {
      throw cause instanceof HostRefusal ? cause : refusalOf(cause, "no");
    };
    let starting: Promise<void> | undefined;
    turn.hasWaited = true;
    try {
      starting = this.#parts.lives().start(slot, turn);
    } catch (cause) {
      failed(cause);
    }
    return starting ? starting.then(() => this.#call(slot, turn, handler), failed) : this.#call(slot, turn, handler);
  }

  /** Gives the actor a turn for its alarm, and says whether that succeeded. */
  async ring(slot: Slot): Promise<boolean> {
    const { scheduler, clock, onAlarm, report } = this.#parts;
    const ifDue = (turn: Turn) => async (actor: ActorInstance): Promise<void> => {
      const { alarmAt } = slot;
      if (alarmAt === undefined || alarmAt > clock.now()) return;
      if (!onAlarm) throw new TypeError(`This host's actors have no "alarm" function: add it to their options`);
      try {
        await onAlarm(actor);
      } catch (thrown) {
        // The next alarm, if it was set first, must not take the place of this one's retry.
        if (slot.actor === actor && slot.alarmAt !== undefined) slot.alarmAt = alarmAt;
        throw thrown;
      }
      if (turn.refusal || !this.#parts.lease.isValid) return;
      if (slot.alarmAt === alarmAt) slot.alarmAt = undefined;
      turn.mustSave = true;
    };
    try {
      await scheduler.enqueue(slot, (turn) => this.invoke(slot, turn, ifDue(turn)));
      return true;
    } catch (cause) {
      if (slot.gone || !this.#parts.lease.isValid) return false;
      const message = `An actor's alarm failed, and will ring again: ${reasonOf(cause)}`;
      report(new MusterError(cause instanceof HostRefusal ? cause.errorCode : "handler-failed", message, { cause }));
      return false;
    }
  }

  turnOf(actor: ActorInstance): Turn | undefined {
    const slot = this.#parts.slots.get(actor.key);
    return slot?.actor === actor ? slot.turn : undefined;
  }

  async save(actor: ActorInstance): Promise<void> {
    const slot = this.#slotOf(actor);
    if (slot.turn?.isOpen) return await this.#store(slot, slot.turn, actor, true);
    // A timer of the actor's own, say. It takes a turn, so that no move passes it.
    await this.#parts.scheduler.enqueue(slot, (turn) => this.#store(slot, turn, actor, true)).catch((cause) => {
      throw cause instanceof HostRefusal ? ActorInstance.abortedBy(actor) ?? keyLost() : cause;
    });
  }

  alarm(actor: ActorInstance, ms: number | null): void {
    const { onAlarm, clock, alarms } = this.#parts;
    if (ms !== null && !(Number.isFinite(ms) && ms >= 0)) {
      throw new RangeError(`An alarm takes milliseconds from 0 up, or null to cancel it, not ${String(ms)}`);
    }
    if (ms !== null && !onAlarm) throw new TypeError(`These actors have no "alarm" function: add it to their options`);
    const slot = this.#slotInTurn(actor, "alarm");
    const at = ms === null ? undefined : clock.now() + ms;
    // An alarm's turn tells by the time whether its handler has set the next.
    slot.alarmAt = at !== undefined && at === slot.alarmAt ? at + 0.001 : at;
    alarms.follow(slot);
  }

  clear(actor: ActorInstance): void {
    const slot = this.#slotInTurn(actor, "clear");
    actor.state = this.#parts.format.initial(actor.key);
    slot.cleared = true;
    this.alarm(actor, null);
  }

  #slotOf(actor: ActorInstance): Slot {
    const slot = this.#parts.slots.get(actor.key);
    if (slot?.actor !== actor) throw ActorInstance.abortedBy(actor) ?? actorEnded("ended");
    return slot;
  }

  #slotInTurn(actor: ActorInstance, method: string): Slot {
    const slot = this.#slotOf(actor);
    if (!slot.turn?.isOpen) {
      throw new TypeError(`An actor's ${method}() belongs in a handler: call the actor to get there`);
    }
    slot.turn.mustSave = true;
    return slot;
  }

  #call(slot: Slot, turn: Turn, handler: (actor: ActorInstance) => unknown): unknown {
    // The scheduler has just looked at the lease, unless the turn has waited since.
    if (turn.hasWaited) this.#checkLease(turn);
    const actor = slot.actor!;
    const outer = Turn.current;
    ActorInstance.revive(actor);
    turn.begun = true;
    Turn.current = turn;
    let result: unknown;
    try {
      result = handler(actor);
    } catch (thrown) {
      result = Promise.reject(thrown);
    } finally {
      Turn.current = outer;
    }
    if (!isThenable(result)) return this.#conclude(slot, turn, actor, result);
    return Promise.resolve(result).then((value) => this.#conclude(slot, turn, actor, value), async (thrown) => {
      await this.#conclude(slot, turn, actor, undefined);
      throw thrown;
    });
  }

  #conclude(slot: Slot, turn: Turn, actor: ActorInstance, result: unknown): unknown {
    if (turn.saving || (turn.mustSave && this.#parts.persistence)) return this.#finishSaves(slot, turn, actor, result);
    turn.concluded = true;
    this.#checkLease(turn);
    return result;
  }

  /** A save that the handler has not waited for is its call's to fail. */
  async #finishSaves(slot: Slot, turn: Turn, actor: ActorInstance, result: unknown): Promise<unknown> {
    let failure: unknown;
    while (turn.saving || turn.mustSave) {
      if (turn.saving) failure = await turn.saving;
      else {
        turn.mustSave = false;
        failure = await this.#store(slot, turn, actor, false).then(() => undefined, (error) => error);
      }
    }
    turn.concluded = true;
    this.#checkLease(turn);
    if (failure) throw refusalOf(failure, "yes");
    return result;
  }

  #checkLease(turn: Turn): void {
    if (!turn.refusal && !this.#parts.lease.isValid) turn.refusal = lapsedDuring(turn.begun);
    if (turn.refusal) throw turn.refusal;
  }

  /** Writes the state as it is now, behind the turn's earlier writes. */
  async #store(slot: Slot, turn: Turn, actor: ActorInstance, always: boolean): Promise<void> {
    const { persistence, format, lease } = this.#parts;
    const checkOwner = (): void => {
      this.#slotOf(actor);
      if (!lease.isValid) throw leaseEnded();
    };
    checkOwner();
    const bytes = format.encode(actor.state);
    if (!persistence) return;
    const written = Promise.resolve(turn.saving).then(async () => {
      checkOwner();
      await persistence.write(slot, slot.claim!, bytes, always).catch((error) => {
        if (error?.code === "excluded" && slot.actor === actor) this.#parts.lives().fence(slot);
        throw error;
      });
      // A successor that started meanwhile may have missed the alarm.
      if (!lease.isValid) throw leaseEnded("maybe");
    });
    const saving: Promise<unknown> = turn.saving = written.then(() => undefined, (error) => error).then((failure) => {
      if (turn.saving === saving) turn.saving = undefined;
      return failure;
    });
    await saving;
    await written;
  }
}

/** The actors at one host, and the parts that run them. Which keys are the host's is not its concern. */
import type { CallContext } from "../../api/message.ts";
import type { Clock } from "../../base/adapter.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { Semaphore } from "../../base/semaphore.ts";
import type { Actor } from "../common/actor.ts";
import type { Conditions } from "../common/conditions.ts";
import { HostRefusal, leaseEnded, MOVED } from "../common/failures.ts";
import type { Turn } from "../common/turn.ts";
import type { HostLease } from "../placement/lease.ts";
import { AlarmTimers } from "./alarms.ts";
import { DeadlockWatch } from "./deadlocks.ts";
import { IdleWatch } from "./idle.ts";
import { ActorInstance } from "./instance.ts";
import { ActorLives } from "./lives.ts";
import type { Persistence } from "./persistence.ts";
import { HandlerRunner, lapsedDuring } from "./runner.ts";
import { TurnScheduler } from "./scheduler.ts";
import { type PackedState, type Slot, Slots } from "./slot.ts";
import type { StateFormat } from "./state_format.ts";

const WRITES_AT_ONCE = 64;

export interface ResidentsParts {
  readonly clock: Clock;
  readonly lease: HostLease;
  readonly conditions: Conditions;
  readonly format: StateFormat;
  readonly persistence: Persistence | undefined;
  readonly onAlarm: ((actor: Actor) => unknown) | undefined;
  readonly idleMs: number;
  readonly maxQueued: number;
  mayStart(slot: Slot): boolean;
  turnEnded(slot: Slot): void;
  discard(slots: readonly Slot[]): void;
  report(error: MusterError): void;
}

/** A call that has not begun goes back to its caller. */
function refusalFor(reason: MusterError): (begun: boolean) => HostRefusal {
  return (begun) => begun ? new HostRefusal(reason.code, "maybe", reason.message) : MOVED;
}

export class Residents {
  readonly slots: Slots = new Slots();
  readonly scheduler: TurnScheduler;
  readonly alarms: AlarmTimers;
  readonly lives: ActorLives;
  readonly #parts: ResidentsParts;
  readonly #runner: HandlerRunner;
  readonly #idle: IdleWatch;
  readonly #deadlocks: DeadlockWatch;

  constructor(parts: ResidentsParts) {
    const { clock, lease, conditions } = this.#parts = parts;
    const { slots } = this;
    const scheduler = this.scheduler = new TurnScheduler({ ...parts, ended: (slot) => this.#turnEnded(slot) });
    const alarms = this.alarms = new AlarmTimers(clock, (slot) => this.#runner.ring(slot), (slot) => this.#tidy(slot));
    const controls = this.#runner = new HandlerRunner({ ...parts, slots, scheduler, alarms, lives: () => this.lives });
    this.lives = new ActorLives({
      ...parts,
      slots,
      alarms,
      controls,
      raiseToken(least, turn) {
        lease.renew(least);
        return conditions.until(() => lease.token >= least || turn.refusal !== undefined);
      },
    });
    this.#idle = new IdleWatch(clock, parts.idleMs, (idle) => this.#retire(idle));
    this.#deadlocks = new DeadlockWatch(clock, scheduler);
  }

  /** Runs a call in its turn. With `later`, it gives a promise in any case. */
  serve(slot: Slot, handler: (actor: Actor) => unknown, context: CallContext, origin: string, later: boolean): unknown {
    const job = (turn: Turn): unknown => this.#runner.invoke(slot, turn, handler);
    const result = later
      ? this.scheduler.enqueue(slot, job, context, origin)
      : this.scheduler.run(slot, job, context, origin);
    if (origin && slot.queue) this.#deadlocks.watch(slot);
    return result;
  }

  /** Takes in an actor that has been handed over. */
  adopt(key: string, packed: PackedState, alarmInMs: number | undefined): void {
    const slot = this.slots.open(key);
    slot.packed = packed;
    slot.alarmAt = alarmInMs === undefined ? undefined : this.#parts.clock.now() + alarmInMs;
    this.alarms.follow(slot);
    this.#idle.used(slot);
  }

  /** Takes a slot out. The calls that have not begun go back to their callers. */
  remove(slot: Slot, reason: MusterError): void {
    this.slots.delete(slot);
    this.scheduler.interrupt(slot, refusalFor(reason));
    this.scheduler.refuse(slot, MOVED);
    this.scheduler.abandon(slot);
    this.alarms.cancel(slot);
    this.#idle.forget(slot);
    this.#deadlocks.forget(slot);
    this.lives.end(slot, reason);
  }

  /** The lease has ended. The states stay, in case that it is renewed before the keys go to another. */
  suspend(): void {
    const reason = leaseEnded();
    for (const slot of [...this.scheduler.running]) this.scheduler.interrupt(slot, lapsedDuring);
    for (const { actor } of this.slots) if (actor) ActorInstance.abort(actor, reason);
    this.#parts.conditions.changed();
  }

  /** Waits no longer for handlers, or for the storage. The states stay as they are now, and later changes miss them. */
  abandonTurns(reason: MusterError): void {
    for (const slot of [...this.scheduler.running]) {
      if (!slot.turn || slot.turn.concluded) continue;
      const packed = this.tryPack(slot);
      this.scheduler.interrupt(slot, refusalFor(reason));
      this.lives.end(slot, reason);
      slot.packed = packed;
      this.scheduler.abandon(slot);
    }
  }

  /** A state that cannot be packed is reported, and counts as none. */
  tryPack(slot: Slot): PackedState | undefined {
    try {
      return this.lives.pack(slot);
    } catch (cause) {
      const message = `An actor's state cannot move with its key, and is lost back to its last save: ${
        reasonOf(cause)
      }`;
      this.#parts.report(new MusterError("invalid-data", message, { cause }));
    }
  }

  /** Puts away those of `slots` that pass `test` and have no turn. What cannot be stored stays, and the error says why. */
  async putAway(slots: readonly Slot[], test: (slot: Slot) => boolean): Promise<MusterError | undefined> {
    const writes = new Semaphore(WRITES_AT_ONCE);
    const failures: unknown[] = [];
    const putAway = async (slot: Slot): Promise<void> => {
      if (slot.gone || slot.turn || !slot.hasState) return;
      if (!test(slot)) return this.#idle.used(slot);
      await this.scheduler.force(slot, (turn) => this.lives.putAway(slot, turn)).catch((cause) => {
        if (!(cause instanceof HostRefusal) && !slot.gone) failures.push(cause);
      });
    };
    await Promise.all(slots.map((slot) => writes.run(() => putAway(slot))));
    if (failures.length === 0) return;
    // One that may pass comes first, since it decides whether to try again.
    const cause = failures.find((it) => it instanceof MusterError && it.code === "storage-failed") ?? failures[0];
    const message = `Cannot save ${failures.length} actor(s): ${reasonOf(cause)}`;
    return new MusterError(cause instanceof MusterError ? cause.code : "storage-failed", message, { cause });
  }

  #retire(slots: Slot[]): Promise<void> | undefined {
    const { persistence, mayStart, report } = this.#parts;
    // A slot may be used while it waits for its write.
    const isIdle = (slot: Slot): boolean => !slot.isBusy && !this.#idle.has(slot) && mayStart(slot);
    if (persistence) return this.putAway(slots, isIdle).then((failure) => failure && report(failure));
    for (const slot of slots) {
      if (slot.gone || !slot.hasState) continue;
      if (isIdle(slot)) this.lives.dropIfEmpty(slot);
      else this.#idle.used(slot);
    }
  }

  #turnEnded(slot: Slot): void {
    if (slot.gone) return;
    if (slot.hasState) this.#idle.used(slot);
    else this.#tidy(slot);
    this.#parts.turnEnded(slot);
  }

  #tidy(slot: Slot): void {
    this.lives.tidy(slot);
    if (!slot.gone) return;
    this.#idle.forget(slot);
    this.#deadlocks.forget(slot);
  }
}

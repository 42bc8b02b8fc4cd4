/** The start and the end of actors at one host. */
import { MusterError } from "../../base/errors.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { actorEnded, keyLost } from "../common/failures.ts";
import type { Turn } from "../common/turn.ts";
import type { AlarmTimers } from "./alarms.ts";
import { type ActorControls, ActorInstance } from "./instance.ts";
import type { Persistence } from "./persistence.ts";
import type { PackedState, Slot, Slots } from "./slot.ts";
import type { StateFormat } from "./state_format.ts";

export interface LivesParts {
  readonly slots: Slots;
  readonly alarms: AlarmTimers;
  readonly format: StateFormat;
  readonly persistence: Persistence | undefined;
  readonly controls: ActorControls;
  readonly lease: { readonly token: number; readonly isValid: boolean };
  /** Resolves once the lease's token is at least `least`, or `turn` has been interrupted. */
  raiseToken(least: number, turn: Turn): Promise<void>;
  /** The states of these slots are about to be dropped for another owner's. */
  discard(slots: readonly Slot[]): void;
}

export class ActorLives {
  /** How many have started here. */
  starts = 0;
  readonly #parts: LivesParts;
  /** One for all, since an error is dear and a shard has many actors. */
  readonly #putAway = actorEnded("been put away");

  constructor(parts: LivesParts) {
    this.#parts = parts;
  }

  /** Gives the slot its actor. A failure leaves the state where it was. */
  start(slot: Slot, turn: Turn): Promise<void> | undefined {
    const { persistence, format, lease } = this.#parts;
    if (persistence) return this.#load(slot, turn, persistence);
    this.#begin(slot, slot.packed ? format.decode(slot.packed.bytes) : format.initial(slot.key), lease.token);
  }

  /**
   * Throws for a state that cannot be encoded. One that fails its schema is for its next owner to judge, unless there is
   * a storage: it must not take the place of the last save.
   */
  pack({ actor, packed, claim }: Slot): PackedState | undefined {
    if (!actor) return packed;
    const { persistence, format } = this.#parts;
    return { bytes: (persistence ? format : msgpack).encode(actor.state), writer: claim?.record.writer };
  }

  /** Ends the actor and forgets its state. */
  end(slot: Slot, reason: MusterError): void {
    const { actor } = slot;
    slot.actor = slot.packed = slot.claim = undefined;
    slot.cleared = slot.doubted = false;
    if (actor) ActorInstance.abort(actor, reason);
  }

  /** The storage has refused a write, since another owner has the record. */
  fence(slot: Slot): void {
    this.#parts.discard([slot]);
    this.end(slot, keyLost());
  }

  /** Takes out a slot that nothing needs. */
  tidy(slot: Slot): void {
    const { slots, alarms } = this.#parts;
    if (!slot.hasState && !slot.isBusy && !alarms.has(slot)) slots.delete(slot);
  }

  /** Without a storage, ends an idle actor that holds nothing. */
  dropIfEmpty(slot: Slot): void {
    try {
      if (slot.alarmAt !== undefined || !this.#parts.format.isInitial(slot.key, this.pack(slot)!.bytes)) return;
    } catch {
      return;
    }
    this.end(slot, this.#putAway);
    this.tidy(slot);
  }

  /** Stores what the storage lacks, and ends the actor. If that fails, the actor stays. */
  async putAway(slot: Slot, turn: Turn): Promise<void> {
    const { persistence, format } = this.#parts;
    if (!slot.hasState) return;
    const bytes = slot.actor ? format.encode(slot.actor.state) : slot.packed!.bytes;
    const claim = slot.claim ?? await persistence!.resume(slot, (least) => this.#tokenOver(least, turn));
    const isOver = (): boolean => slot.gone || slot.turn !== turn;
    if (isOver()) return;
    try {
      if (!claim) throw keyLost();
      // A successor may have searched for alarms already, and would never ring this one.
      if (!this.#parts.lease.isValid && persistence!.lacksAlarm(slot, claim)) throw keyLost();
      await persistence!.write(slot, claim, bytes, false);
    } catch (error) {
      if (!(error instanceof MusterError) || error.code !== "excluded") throw error;
      return isOver() ? undefined : this.fence(slot);
    }
    if (isOver()) return;
    this.end(slot, this.#putAway);
    slot.marked = false;
    await claim.release();
  }

  async #load(slot: Slot, turn: Turn, persistence: Persistence): Promise<void> {
    if (slot.actor) {
      let packed: PackedState | undefined;
      try {
        packed = this.pack(slot);
      } catch {
        this.#parts.discard([slot]);
      }
      this.end(slot, actorEnded("been started anew after a merge"));
      slot.packed = packed;
    }
    const { claim, state, alarmAt, supersedes } = await persistence.load(slot, (least) => this.#tokenOver(least, turn));
    if (turn.refusal) throw turn.refusal;
    if (supersedes) this.#parts.discard([slot]);
    slot.claim = claim;
    slot.alarmAt = alarmAt;
    this.#begin(slot, state, claim.record.token);
    this.#parts.alarms.follow(slot);
  }

  async #tokenOver(least: number, turn: Turn): Promise<number> {
    const { lease } = this.#parts;
    if (lease.token < least) await this.#parts.raiseToken(least, turn);
    if (turn.refusal) throw turn.refusal;
    return lease.token;
  }

  #begin(slot: Slot, state: unknown, token: number): void {
    slot.actor = new ActorInstance(this.#parts.controls, slot.key, state, token);
    slot.packed = undefined;
    this.starts++;
  }
}

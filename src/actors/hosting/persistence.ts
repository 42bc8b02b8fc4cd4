/** Loads and stores one actor at a time. Its caller holds the slot's turn. */
import type { Clock } from "../../base/adapter.ts";
import { wallTimeOf } from "../../base/wall_time.ts";
import { Claim, isCurrent } from "../stored/claim.ts";
import type { ActorRecord } from "../stored/format.ts";
import type { ActorStore } from "../stored/store.ts";
import type { Slot } from "./slot.ts";
import { sameBytes, type StateFormat } from "./state_format.ts";

/** By how much a stored alarm may be later than its actor's and count as the same, since wall clocks differ. */
const ALARM_SLACK_MS = 1000;

/** What an actor starts with. */
export interface LoadedActor {
  readonly claim: Claim;
  readonly state: unknown;
  readonly alarmAt: number | undefined;
  /** Whether the slot's packed state has lost to the stored one. */
  readonly supersedes: boolean;
}

export interface PersistenceParts {
  readonly store: ActorStore;
  readonly format: StateFormat;
  readonly clock: Clock;
  readonly self: string;
  /** Names a start of an actor. */
  nextWriter(): string;
}

export class Persistence {
  readonly #parts: PersistenceParts;

  constructor(parts: PersistenceParts) {
    this.#parts = parts;
  }

  /** When a stored alarm is due on this member's clock. */
  localTime(wallTime: number): number {
    const { clock } = this.#parts;
    return clock.now() + (wallTime - wallTimeOf(clock));
  }

  /** Whether what is stored would not wake the actor by the time of its alarm. */
  lacksAlarm({ alarmAt }: Slot, { record: { alarm } }: Claim): boolean {
    return alarmAt !== undefined && (alarm === undefined || this.localTime(alarm) > alarmAt + ALARM_SLACK_MS);
  }

  /** Claims the record. A state that fails its schema throws before anything is written. */
  async load(slot: Slot, token: (least: number) => Promise<number>): Promise<LoadedActor> {
    const { store, format, self } = this.#parts;
    const { key, packed } = slot;
    const follows = packed?.writer;
    // A giver without a storage has no claim, and its state is newer than anything stored.
    const usesPacked = (record: ActorRecord | undefined): boolean =>
      packed !== undefined && (follows === undefined || isCurrent(follows, record));
    let state: unknown;
    const inspect = (record: ActorRecord | undefined): void => {
      const bytes = usesPacked(record) ? packed!.bytes : record?.state;
      state = bytes ? format.decode(bytes) : format.initial(key);
    };
    const claim = await Claim.take(store, key, {
      member: self,
      writer: this.#parts.nextWriter(),
      follows,
      inspect,
      token,
    });
    const { record } = claim;
    claim.mayBeMarked ||= slot.marked;
    if (usesPacked(record)) return { claim, state, alarmAt: slot.alarmAt, supersedes: false };
    const alarmAt = record.alarm === undefined ? undefined : this.localTime(record.alarm);
    return { claim, state, alarmAt, supersedes: packed !== undefined };
  }

  /** A claim for a packed state, without a lease. Absent if the record has gone to another. */
  async resume({ key, packed }: Slot, token: (least: number) => Promise<number>): Promise<Claim | undefined> {
    const { store, self } = this.#parts;
    if (packed!.writer !== undefined) return await Claim.resume(store, key, packed!.writer);
    const writer = this.#parts.nextWriter();
    return await Claim.take(store, key, { member: self, writer, follows: undefined, inspect: () => {}, token });
  }

  /** Writes `bytes` and the slot's alarm. With `always` unset, an initial state that was never saved is left out. */
  async write(slot: Slot, claim: Claim, bytes: Uint8Array, always: boolean): Promise<void> {
    const { format, clock } = this.#parts;
    const { record } = claim;
    const mayOmit = !always && (slot.cleared || (record.state === undefined && !claim.uncertain));
    const state = mayOmit && format.isInitial(slot.key, bytes) ? undefined : bytes;
    const alarm = slot.alarmAt === undefined ? undefined : Math.ceil(slot.alarmAt - clock.now() + wallTimeOf(clock));
    // The two clocks are read a moment apart.
    const sameAlarm = alarm === undefined ? !claim.mayBeMarked : Math.abs(alarm - (record.alarm ?? Infinity)) <= 2;
    if (!always && !claim.uncertain && sameAlarm && sameBytes(state, record.state)) return;
    if (state) slot.cleared = false;
    await claim.write({ state, alarm });
  }
}

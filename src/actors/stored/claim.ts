/**
 * The right to write one actor's record. An owner writes its name and token into the record before it runs a handler,
 * and writes again only while the record bears that name. So once a successor has read the state, no save of an earlier
 * owner can take effect.
 *
 * A record with an alarm always has a mark, by which a new owner finds it: the mark is written before the record, and
 * deleted after it, at a revision that was read before.
 */
import { keyLost } from "../common/failures.ts";
import type { ActorRecord } from "./format.ts";
import { type ActorStore, contended, MOST_ATTEMPTS } from "./store.ts";

/** An owner that is about to start an actor. Each of its functions may throw, which leaves the record as it is. */
export interface Claimant {
  readonly member: string;
  readonly writer: string;
  /** The writer whose state it has been handed. */
  readonly follows: string | undefined;
  /** Looks at the record that would be claimed. */
  inspect(record: ActorRecord | undefined): void;
  /** The owner's token, which is at least `least`. */
  token(least: number): Promise<number>;
}

/** What a save stores. */
export type SavedFields = Pick<ActorRecord, "state" | "alarm">;

/** Whether nothing has been stored that the state of `writer` lacks. */
export function isCurrent(writer: string | undefined, record: ActorRecord | undefined): boolean {
  return writer !== undefined && (record?.writer === writer || record?.follows === writer);
}

export class Claim {
  /** As it was last known to be stored. */
  record: ActorRecord;
  /** Whether a write has failed since, so that the storage may hold something else. */
  uncertain = false;
  /** Whether the actor may have a mark whose revision is not known. */
  mayBeMarked: boolean;
  readonly #store: ActorStore;
  readonly #key: string;
  #revision: string;
  /** The revision of the mark, if this claim wrote it. */
  #mark: string | undefined;
  /** The writer whose claim this one goes on with. */
  #resumes: string | undefined;

  private constructor(store: ActorStore, key: string, record: ActorRecord, revision: string) {
    this.#store = store;
    this.#key = key;
    this.record = record;
    this.#revision = revision;
    this.mayBeMarked = record.alarm !== undefined;
  }

  static async take(store: ActorStore, key: string, claimant: Claimant): Promise<Claim> {
    const { member, writer } = claimant;
    for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
      const { record: found, revision } = await store.read(key);
      // A write that ran twice says that it failed.
      if (found?.writer === writer) return new Claim(store, key, found, revision!);
      claimant.inspect(found);
      const least = found ? found.token + (found.writer.startsWith(`${member}.`) ? 0 : 1) : 0;
      const follows = isCurrent(claimant.follows, found) ? claimant.follows : undefined;
      const record = { token: await claimant.token(least), writer, follows, state: found?.state, alarm: found?.alarm };
      const written = await store.write(key, record, revision);
      if (written !== undefined) return new Claim(store, key, record, written);
    }
    throw contended();
  }

  /** Goes on with the claim of an actor that has been handed over, unless another has been taken since. */
  static async resume(store: ActorStore, key: string, writer: string): Promise<Claim | undefined> {
    const { record, revision } = await store.read(key);
    if (!isCurrent(writer, record)) return undefined;
    const claim = new Claim(store, key, record!, revision!);
    claim.#resumes = writer;
    return claim;
  }

  /** One at a time. Throws `excluded` if another has taken the key. */
  async write({ state, alarm }: SavedFields): Promise<void> {
    const [store, key] = [this.#store, this.#key];
    let obsoleteMark: string | undefined;
    if (alarm !== undefined) {
      this.mayBeMarked = true;
      this.#mark ??= await store.mark(key);
    } else if (this.mayBeMarked) obsoleteMark = this.#mark ?? await store.markOf(key);
    const record = { token: this.record.token, writer: this.record.writer, follows: this.#resumes, state, alarm };
    this.uncertain = true;
    await this.#change((revision) => store.write(key, record, revision));
    this.record = record;
    this.uncertain = false;
    if (alarm !== undefined) return;
    this.mayBeMarked = false;
    this.#mark = undefined;
    if (obsoleteMark !== undefined) await store.unmark(key, obsoleteMark);
  }

  /** Removes a record that holds nothing. It is harmless, so it is left if that fails. The claim ends either way. */
  async release(): Promise<void> {
    const { state, alarm, token } = this.record;
    if (state !== undefined || alarm !== undefined) return;
    await this.#store.delete(this.#key, token, this.#revision).catch(() => {});
  }

  /** One that has resumed a claim stores a later state than the claim's own writer has. */
  #holds(record: ActorRecord | undefined): boolean {
    const { writer } = this.record;
    return this.#resumes ? isCurrent(this.#resumes, record) : record?.writer === writer && record.follows !== writer;
  }

  async #change(write: (revision: string) => Promise<string | undefined>): Promise<void> {
    for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
      const written = await write(this.#revision);
      if (written !== undefined) return void (this.#revision = written);
      const { record, revision } = await this.#store.read(this.#key);
      if (!this.#holds(record)) throw keyLost();
      this.#revision = revision!;
    }
    throw contended();
  }
}

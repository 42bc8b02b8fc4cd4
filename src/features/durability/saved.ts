/** A member's waits for the storage: it asks the writer for the point that its own copy has reached. */
import type { SavedOptions } from "../../api/state.ts";
import { duration } from "../../base/checks.ts";
import { abortError, MusterError } from "../../base/errors.ts";
import { abortable, type Deferred, deferred, onAbort } from "../../base/waiting.ts";
import { olderMembers } from "../../compat/older_members.ts";
import { Lane } from "../../wire/message.ts";
import { type Ancestry, compare, covers } from "../state/ancestry.ts";
import type { KeeperHost, KeptCopy } from "../state/keeping.ts";
import type { UpdateLog } from "../state/update_log.ts";
import type { Checkpoints } from "./checkpoints.ts";
import { type Point, pointOf, reaches } from "./rules.ts";

const RETRY_MS = 100;
const MOST_WAITS = 100_000;

/** What a member has written. It belongs to the copy, and so outlives connections. */
interface OwnWrites {
  /** The position of the last, or 0 once that is known to be stored. */
  position: number;
  /** How many merges have dropped some, and how many of those a caller has been told of. */
  losses: number;
  told: number;
}

const ownWrites = new WeakMap<UpdateLog, OwnWrites>();

export interface SavedParts {
  readonly host: KeeperHost;
  readonly copy: KeptCopy;
  readonly subject: string;
  readonly checkpoints: Checkpoints;
  /** Aborts with the reason when the connection or the scope ends. */
  readonly stopped: AbortSignal;
  /** Puts the question to the writer. False if it is to be put again. */
  ask(point: Point): Promise<boolean>;
  fault(): string | undefined;
}

export class SavedWaits {
  readonly #parts: SavedParts;
  readonly #own: OwnWrites;
  /** The last question, which all who come at the same position share. */
  #question: { readonly ancestry: Ancestry; readonly answer: Promise<boolean> } | undefined;
  #settled: Deferred = deferred();
  #waiting = 0;

  constructor(parts: SavedParts) {
    const { log } = parts.copy;
    this.#parts = parts;
    if (!ownWrites.has(log)) ownWrites.set(log, { position: 0, losses: 0, told: 0 });
    this.#own = ownWrites.get(log)!;
  }

  /** Whether this member has written what it does not know to be stored. */
  get isOwed(): boolean {
    return this.#own.position > 0 || this.isSending;
  }

  /** Whether a multicast of this member's may have yet to be applied here. */
  get isSending(): boolean {
    const window = this.#parts.host.outbox.window(this.#parts.copy.registry.name, Lane.messages, undefined);
    return window.usedBytes > 0 || window.hasWaiters;
  }

  wrote(): void {
    this.#own.position = this.#parts.copy.log.position;
  }

  settled(before: Ancestry, discarded: boolean): void {
    const [own, after] = [this.#own, this.#parts.copy.log.ancestry];
    // What a merge has absorbed may have lost to another write.
    const kept = { ...after, segments: after.segments.filter(({ kind }) => kind === "own") };
    if (own.position > 0 && before !== after && own.position > (compare(before, kept).common ?? 0)) {
      const isLost = discarded && !covers(kept, before);
      if (isLost) own.losses++;
      own.position = isLost ? 0 : after.position;
    }
    this.#question = undefined;
    this.#settled.resolve();
    this.#settled = deferred();
  }

  /** For a clean stop. A loss that it meets is still news to the next caller of `saved`, in a later connection. */
  waitAtStop(timeout: number): Promise<void> {
    return this.wait({ timeout }, false, false);
  }

  /** With `fences`, it also covers what has been sent and not yet applied. */
  async wait({ signal, timeout }: SavedOptions, fences: boolean, tells: boolean = true): Promise<void> {
    const { host: { clock, timeouts }, stopped, subject, fault } = this.#parts;
    if (timeout !== undefined && !duration.safeParse(timeout).success) {
      throw new RangeError(`"timeout" is a number of milliseconds over 0, not ${timeout}`);
    }
    if (signal?.aborted) throw abortError("saved", signal);
    if (stopped.aborted) throw stopped.reason;
    if (this.#waiting >= MOST_WAITS) {
      throw new MusterError("overloaded", `${MOST_WAITS} calls of "saved" already wait: await some first`);
    }
    const ended = deferred<never>();
    const limitMs = timeout ?? timeouts.call;
    const wait = { over: false };
    const cancel = clock.after(limitMs, () => {
      const message = `Saving ${subject} took over ${limitMs} ms. ${
        fault() ?? `Try again, or allow more with "timeout"`
      }`;
      ended.reject(new MusterError("timeout", message, { delivered: "maybe" }));
    });
    const unlisten = onAbort(signal, () => ended.reject(abortError("saved", signal!, "maybe")));
    this.#waiting++;
    try {
      await Promise.race([this.#wait(wait, fences, tells), ended.promise]);
    } finally {
      wait.over = true;
      this.#waiting--;
      cancel();
      unlisten();
    }
  }

  /** Every wait in here ends when the keeper stops. */
  async #wait(wait: { readonly over: boolean }, fences: boolean, tells: boolean): Promise<void> {
    const { copy, checkpoints, stopped } = this.#parts;
    const own = this.#own;
    // Earlier losses have been raised as `discarded`, and must not keep a stop from saving what came after them.
    const told = tells ? own.told : own.losses;
    let target: Ancestry | undefined;
    for (; !wait.over; await this.#rest()) {
      if (stopped.aborted) throw stopped.reason;
      this.#check(told, tells);
      if (copy.state !== "current" || copy.steps.length > 0) continue;
      if (fences) {
        const failure = await checkpoints.fence(stopped).then(() => undefined, (error: MusterError) => error);
        if (failure?.code === "no-quorum" && !this.#parts.host.roster.view!.primary) throw failure;
        if (failure) continue;
        fences = false;
        if (copy.state !== "current") continue;
      }
      const point = target && pointOf(target);
      if (!target || (point && !reaches(copy.log.ancestry, point))) target = copy.log.ancestry;
      if (!await this.#ask(target)) continue;
      this.#check(told, tells);
      if (own.position <= target.position && this.#holds(target)) own.position = 0;
      return;
    }
  }

  #holds(target: Ancestry): boolean {
    const point = pointOf(target);
    return !point || reaches(this.#parts.copy.log.ancestry, point);
  }

  /** Throws if there is no use in waiting. */
  #check(told: number, tells: boolean): void {
    const { host: { roster }, copy, subject } = this.#parts;
    const own = this.#own;
    if (own.losses > told) {
      if (tells) own.told = own.losses;
      const message = `A merge has dropped writes to ${subject} before they were saved: "discarded" says which`;
      throw new MusterError("state-failed", message, { delivered: "maybe" });
    }
    if (copy.state === "broken") {
      throw new MusterError("state-failed", `This member has no current copy of ${subject}: an "error" event says why`);
    }
    if (copy.steps.length > 0 || copy.state !== "current" || copy.writer !== undefined) return;
    const older = roster.view!.members.filter((member) => olderMembers.has(member)).map(({ name }) => name);
    const message = copy.log.status.legacy
      ? `Nothing is saved of ${subject} while members of an older release have it: upgrade ${older.join(", ")}`
      : `Nothing is saved of ${subject} while only observers name a storage: give a voter the same one`;
    throw new MusterError("unsupported", message);
  }

  #ask(ancestry: Ancestry): Promise<boolean> {
    if (this.#question?.ancestry === ancestry) return this.#question.answer;
    const point = pointOf(ancestry);
    if (!point) return Promise.resolve(true);
    const question = { ancestry, answer: this.#parts.ask(point) };
    const forget = (): void => void (this.#question === question && (this.#question = undefined));
    question.answer.then((isStored) => isStored || forget(), forget);
    return (this.#question = question).answer;
  }

  async #rest(): Promise<void> {
    const { host: { clock }, stopped } = this.#parts;
    const due = deferred();
    const cancel = stopped.aborted ? undefined : clock.after(RETRY_MS, due.resolve);
    await abortable(Promise.race([due.promise, this.#settled.promise]), stopped, "saved").catch(() => {});
    cancel?.();
  }
}

/**
 * Writes a scope to storage behind the group's back, at the one member whose turn that is.
 *
 * It writes only over a stored copy that its own supersedes. If it finds another, it asks for a cut at which the group
 * takes that in. So each stored copy holds all that was ever saved, whoever wrote it.
 */
import { concatBytes } from "../../base/bytes.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import { type Deferred, deferred, onAbort } from "../../base/waiting.ts";
import { wallTimeOf } from "../../base/wall_time.ts";
import type { LogWriter, StoredLog } from "../../storage/log.ts";
import { type Ancestry, compare, contains, NO_ANCESTRY } from "../state/ancestry.ts";
import type { Slices } from "../state/block_state.ts";
import type { KeeperHost, KeptCopy } from "../state/keeping.ts";
import type { Checkpoints } from "./checkpoints.ts";
import { decodeHeader, encodeHeader, type Header, loadCopy, payloadsOf } from "./format.ts";
import { checkRelated, type Point, reaches, supersedes } from "./rules.ts";
import type { StoredForm } from "./stored_form.ts";

const RETRY = { firstMs: 25, mostMs: 2000 } as const;
/** Two groups that share a storage take turns at loading all of it, so each waits longer every time. */
const RIVALRY = { firstMs: 250, mostMs: 30_000 } as const;
/** A write counts as slow after `saveWithin`, but never sooner than this. */
const SLOW_MS = 1000;
/** A snapshot is due when the segments cost more to load than it would, and this much besides. */
const COMPACTION = { segmentBytes: 4096, spareBytes: 512 * 1024 } as const;
/** An append succeeds even where the records before it are gone, so a writer at work looks at the log this often. */
const CHECK_MS = 10_000;
/** So many in a row are no longer a change of view. */
const QUIET_INTERRUPTIONS = 5;
const MOST_SEGMENT_BYTES = 32 * 1024 * 1024;
const NOTHING_STORED: Header = { ancestry: NO_ANCESTRY, names: [], time: 0, whole: true };

export interface WriterParts {
  readonly host: KeeperHost;
  readonly copy: KeptCopy;
  readonly subject: string;
  readonly form: StoredForm;
  readonly checkpoints: Checkpoints;
  readonly withinMs: number;
  /** Its calls end with `signal`. */
  openLog(signal: AbortSignal): StoredLog;
  /** Writes are failing or slow, or with nothing they work again. */
  report(fault: MusterError | undefined): void;
}

interface PointWait {
  readonly point: Point;
  readonly done: Deferred<boolean>;
}

export class Writer {
  /** Whether the group is to take in the stored copy at the next cut. */
  wantsStored = false;
  readonly #parts: WriterParts;
  readonly #stopped = new AbortController();
  readonly #log: StoredLog;
  readonly #waiters = new Set<PointWait>();
  /** Absent until it has been read, and after anybody else may have written. */
  #stored: Header | undefined;
  #term: LogWriter | undefined;
  /** Whether the form's changes are those since `#stored`. */
  #follows = false;
  #compaction: Promise<void> | undefined;
  /** When the oldest update came that has not been stored, and the first since the last capture. */
  #changedAt: number | undefined;
  #changedSince: number | undefined;
  #checkedAt = -Infinity;
  /** The view has changed, and without a quorum another side may have saved since this writer last looked. */
  #doubtsStored = false;
  #rivalry = { waitMs: 0, at: -Infinity };
  #wake: (() => void) | undefined;

  constructor(parts: WriterParts) {
    this.#parts = parts;
    this.#log = parts.openLog(this.#stopped.signal);
    Promise.resolve().then(() => this.#run()).catch((cause) => parts.host.connection.fail(cause));
  }

  /** The position up to which this member's copy is known to be stored. */
  get savedPosition(): number {
    return (this.#stored && compare(this.#parts.copy.log.ancestry, this.#stored.ancestry).common) ?? 0;
  }

  changed(): void {
    if (this.#changedSince !== undefined) return;
    this.#changedSince = this.#parts.host.clock.now();
    this.#changedAt ??= this.#changedSince;
    this.#wake?.();
  }

  /** A cut has been passed. Those who wait ask again, since their copies may have changed. */
  settled(): void {
    this.#answer(() => false);
    this.#doubtsStored = this.#stored !== undefined && this.#parts.host.roster.view!.quorum <= 1;
    this.#wake?.();
  }

  /** Resolves with true once `point` is stored, or with false if the question is to be put again. */
  reach(point: Point, signal: AbortSignal): Promise<boolean> {
    const waiter = { point, done: deferred<boolean>() };
    const unlisten = onAbort(signal, () => waiter.done.resolve(false));
    this.#waiters.add(waiter);
    this.#answerReached();
    this.#wake?.();
    return waiter.done.promise.finally(() => {
      unlisten();
      this.#waiters.delete(waiter);
    });
  }

  /** Serves those who wait now, and marks the end of the log. */
  async finish(): Promise<void> {
    await Promise.allSettled([...this.#waiters].map(({ done }) => done.promise));
    await this.#term?.close();
  }

  stop(): void {
    this.#stopped.abort();
    this.#answer(() => false);
    this.#parts.form.rest();
    this.#wake?.();
  }

  async #run(): Promise<void> {
    for (let failures = 0; !this.#stopped.signal.aborted;) {
      try {
        await this.#step();
        failures = 0;
      } catch (error) {
        this.#failed(error, failures);
        await this.#sleep(Math.min(RETRY.firstMs * 2 ** failures++, RETRY.mostMs));
      }
    }
  }

  async #step(): Promise<void> {
    const { host: { roster, clock }, copy, subject, checkpoints, withinMs, report } = this.#parts;
    const stored = this.#stored ??= await this.#timed(async () => this.#decode(await this.#log.peek()));
    if (copy.state !== "current" || copy.steps.length > 0 || this.wantsStored) return await this.#idle();
    this.#answerReached();
    const { ancestry } = copy.log;
    checkRelated(subject, ancestry, stored.ancestry);
    const isBehind = !supersedes(ancestry, stored.ancestry);
    if (!isBehind && contains(stored.ancestry, ancestry)) {
      this.#changedAt = this.#changedSince = undefined;
      report(undefined);
      return await (this.#doubtsStored ? this.#lookAgain(stored) : this.#idle());
    }
    this.#changedAt ??= clock.now();
    if (!roster.view!.primary && (isBehind || !checkpoints.isSafe)) {
      const error = new MusterError("no-quorum", "Only a view with a quorum saves: wait for one, and try again");
      for (const { done } of this.#waiters) done.reject(error);
      // The next view with a quorum may have another member's writes behind it.
      if (isBehind) this.#forget();
      return await this.#idle();
    }
    if (isBehind) return await this.#takeIn();
    // The other half is left for the write.
    const waitMs = this.#changedAt + withinMs / 2 - clock.now();
    if (waitMs > 0 && this.#waiters.size === 0) return await this.#idle(waitMs);
    if (this.#term && clock.now() - this.#checkedAt > CHECK_MS) return await this.#timed(() => this.#check(stored));
    await this.#timed(() => this.#term ? this.#save(this.#term, stored) : this.#takeOver());
  }

  /** Begins anew if the storage has lost what was written, as when it was emptied or has failed over to a replica. */
  async #check(written: Header): Promise<void> {
    const found = this.#decode(await this.#log.peek());
    this.#checkedAt = this.#parts.host.clock.now();
    if (!contains(found.ancestry, written.ancestry)) this.#forget();
  }

  /** A writer with nothing to write would never meet what a side that has since died had saved. */
  async #lookAgain(known: Header): Promise<void> {
    this.#doubtsStored = false;
    // Nothing waits to be saved, so a storage that is down is no fault yet.
    const found = await this.#log.peek().then((header) => this.#decode(header)).catch(() => known);
    if (!contains(known.ancestry, found.ancestry)) this.#forget();
  }

  async #takeIn(): Promise<void> {
    const { host: { clock }, copy, report } = this.#parts;
    const { waitMs, at } = this.#rivalry;
    const sinceMs = clock.now() - at;
    if (sinceMs < waitMs) {
      report(new MusterError("storage-failed", "Another group writes to the same storage, as the sides of a split do"));
      await this.#idle(waitMs - sinceMs);
      return this.#forget();
    }
    const nextMs = sinceMs > 2 * RIVALRY.mostMs ? RIVALRY.firstMs : Math.min(2 * waitMs, RIVALRY.mostMs);
    this.#rivalry = { waitMs: nextMs, at: clock.now() };
    this.wantsStored = true;
    copy.askForCut();
  }

  /** A cut has asked the storage, and may have deposed this writer in doing so. */
  consulted(): void {
    this.wantsStored = false;
    this.#forget();
  }

  async #takeOver(): Promise<void> {
    const { copy, form, subject } = this.#parts;
    let stored = NOTHING_STORED;
    const term = await this.#log.takeOver((header) =>
      supersedes(copy.log.ancestry, (stored = this.#decode(header)).ancestry)
    );
    if (term && stored.names.some((name) => !form.names.includes(name))) {
      const loaded = await loadCopy(subject, this.#log);
      if (loaded) form.inherit(loaded);
    }
    [this.#term, this.#stored, this.#follows] = [term, stored, false];
    this.#checkedAt = this.#parts.host.clock.now();
    // The last writer may have stopped amid a snapshot, or before it had cleaned up after one.
    term?.cleanUp().catch(() => {});
  }

  async #save(term: LogWriter, stored: Header): Promise<void> {
    const { host: { clock, pause }, copy, form, checkpoints, report } = this.#parts;
    const costBytes = term.segmentBytes + term.segments * COMPACTION.segmentBytes;
    const compacts = !this.#compaction && costBytes > term.snapshotBytes + COMPACTION.spareBytes;
    const { changes, whole, header } = await checkpoints.capture(() => {
      const follows = this.#follows;
      this.#follows = false;
      const { names, ...slices } = form.capture({ changes: follows, whole: compacts });
      this.#changedSince = undefined;
      const header = { ancestry: copy.log.ancestry, names, time: wallTimeOf(clock), whole: !slices.changes };
      return { ...slices, header };
    }, this.#stopped.signal).catch((error) => {
      // What keeps a fence from its quorum is no fault of the storage's.
      throw error.code === "state-failed" && error.cause ? error : new Interruption(reasonOf(error));
    });
    const payload = supersedes(header.ancestry, stored.ancestry) &&
      await this.#join(changes ?? whole!, changes ? MOST_SEGMENT_BYTES : compacts ? -1 : 0);
    if (payload === false || (changes && !payload)) return;
    const bytes = encodeHeader(header);
    if (payload) await this.#persist(() => term.append(bytes, payload));
    else {
      await this.#compaction;
      await this.#persist(() => term.replace(bytes, payloadsOf(whole!, pause)));
      term.cleanUp().catch(() => {});
    }
    if (this.#term !== term) return;
    [this.#stored, this.#follows, this.#changedAt] = [header, true, this.#changedSince];
    report(undefined);
    this.#answerReached();
    if (!changes || !whole) return;
    // One that fails is tried again, since it stays due.
    this.#compaction = term.replace(encodeHeader({ ...header, whole: true }), payloadsOf(whole, pause))
      .then(() => term.cleanUp()).catch(() => {}).finally(() => this.#compaction = undefined);
  }

  /** The slices as one segment, if what follows their first payload is no more than `spareBytes`. */
  async #join(slices: Slices, spareBytes: number): Promise<Uint8Array | undefined> {
    if (spareBytes < 0) return undefined;
    const payloads: Uint8Array[] = [];
    for await (const payload of payloadsOf(slices, this.#parts.host.pause)) {
      if (payloads.push(payload) > 1 && (spareBytes -= payload.length) < 0) return undefined;
    }
    return payloads.length === 1 ? payloads[0] : concatBytes(payloads);
  }

  /** A write whose outcome is unknown is repeated as it was, until that is known. */
  async #persist(write: () => Promise<void>): Promise<void> {
    for (let failures = 0;; failures++) {
      try {
        return await write();
      } catch (error) {
        if ((error as MusterError).code !== "storage-failed" || this.#stopped.signal.aborted) throw error;
        this.#parts.report(error as MusterError);
        await this.#sleep(Math.min(RETRY.firstMs * 2 ** failures, RETRY.mostMs));
      }
    }
  }

  #failed(cause: unknown, failures: number): void {
    if (this.#stopped.signal.aborted) return;
    if (cause instanceof Interruption) {
      const message = `Only what a quorum has confirmed is stored, so a quorum must have the scope. ${cause.message}`;
      return failures < QUIET_INTERRUPTIONS ? undefined : this.#parts.report(new MusterError("timeout", message));
    }
    const error = cause instanceof MusterError ? cause : new MusterError("storage-failed", reasonOf(cause), { cause });
    if (error.code !== "state-failed") this.#forget();
    if (error.code === "excluded") return;
    this.#parts.report(error);
    if (error.code !== "storage-failed") { for (const { done } of this.#waiters) done.reject(error); }
  }

  #forget(): void {
    this.#stored = this.#term = undefined;
  }

  #decode(header: Uint8Array | undefined): Header {
    return header ? decodeHeader(this.#parts.subject, header) : NOTHING_STORED;
  }

  /** A cut that is on its way may drop what is stored only now, since its reports could not say so. */
  #answerReached(): void {
    const stored: Ancestry | undefined = this.#parts.copy.steps.length === 0 ? this.#stored?.ancestry : undefined;
    if (stored) this.#answer((point) => reaches(stored, point) || undefined);
  }

  #answer(verdictOf: (point: Point) => boolean | undefined): void {
    for (const waiter of this.#waiters) {
      const verdict = verdictOf(waiter.point);
      if (verdict === undefined) continue;
      this.#waiters.delete(waiter);
      waiter.done.resolve(verdict);
    }
  }

  async #timed<T>(work: () => Promise<T>): Promise<T> {
    const { host: { clock }, withinMs, report } = this.#parts;
    const { signal } = this.#stopped;
    const cancel = clock.after(Math.max(withinMs, SLOW_MS), () => report(new MusterError("timeout", "It is slow")));
    const unlisten = onAbort(signal, cancel);
    try {
      return await work();
    } finally {
      cancel();
      unlisten();
    }
  }

  /** Waits for news, or for `ms`. */
  async #idle(ms?: number): Promise<void> {
    if (this.#stopped.signal.aborted) return;
    const woken = deferred();
    const cancel = ms === undefined ? undefined : this.#parts.host.clock.after(ms, woken.resolve);
    this.#wake = woken.resolve;
    await woken.promise;
    this.#wake = undefined;
    cancel?.();
  }

  async #sleep(ms: number): Promise<void> {
    const { clock } = this.#parts.host;
    for (const end = clock.now() + ms; clock.now() < end && !this.#stopped.signal.aborted;) {
      await this.#idle(end - clock.now());
    }
  }
}

/** A capture that a change of the group has spoilt. */
class Interruption extends Error {}

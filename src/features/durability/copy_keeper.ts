/** Joins one scope's copy to its storage, for one connection. docs/internals.md has the design. */
import type { SavedOptions } from "../../api/state.ts";
import { MusterError } from "../../base/errors.ts";
import { wallTimeOf } from "../../base/wall_time.ts";
import type { Update } from "../../messaging/scope_state.ts";
import { StoredLog } from "../../storage/log.ts";
import type { Ancestry } from "../state/ancestry.ts";
import { areEqualAncestries } from "../state/copies.ts";
import {
  blockKeepers,
  type Inquiry,
  type Keeper,
  type KeeperHost,
  type KeptCopy,
  type StorageHealth,
  storedNamesOf,
  type StoredOffer,
} from "../state/keeping.ts";
import { Checkpoints } from "./checkpoints.ts";
import { decodeHeader, type Header, loadCopy } from "./format.ts";
import { checkRelated, supersedes } from "./rules.ts";
import { SavedWaits } from "./saved.ts";
import { StorageLink } from "./storage_link.ts";
import { BlockForm, type StoredForm, ValuesForm } from "./stored_form.ts";
import { Trouble } from "./trouble.ts";
import { Writer } from "./writer.ts";

const DEFAULTS = { saveWithin: 1000, maxUnsaved: 300_000 } as const;
/** How long a clean stop waits for a storage that is known to fail. */
const LAST_TRY_MS = 3000;
/** A scope's updates wait while a cut reads the storage. Where they have a copy to go to, that is cut short. */
const IMPATIENT = { callMs: 3000, retryMs: 500 } as const;

export class CopyKeeper implements Keeper {
  readonly #host: KeeperHost;
  readonly #copy: KeptCopy;
  readonly #withinMs: number;
  readonly #mostUnsavedMs: number;
  readonly #stopped = new AbortController();
  readonly #link: StorageLink;
  readonly #form: StoredForm;
  readonly #checkpoints: Checkpoints;
  readonly #trouble: Trouble;
  readonly #waits: SavedWaits;
  #writer: Writer | undefined;
  /** As of the last update or cut. A read does not move it. */
  #position = 0;
  #flush: Promise<void> | undefined;

  constructor(host: KeeperHost, copy: KeptCopy) {
    const { registry, block } = copy;
    const { signal: stopped } = this.#stopped;
    const least = (option: keyof typeof DEFAULTS): number =>
      Math.min(...storedNamesOf(registry).map((name) => registry.states.get(name)![option] ?? DEFAULTS[option]));
    const { subject } = this.#link = new StorageLink(host, copy, stopped);
    const checkpoints = this.#checkpoints = new Checkpoints(host, copy);
    this.#host = host;
    this.#copy = copy;
    this.#withinMs = least("saveWithin");
    this.#mostUnsavedMs = least("maxUnsaved");
    this.#form = block ? new BlockForm(block, host.pause) : new ValuesForm(copy, subject);
    this.#trouble = new Trouble(host, copy, subject);
    this.#waits = new SavedWaits({
      ...{ host, copy, subject, checkpoints, stopped },
      ask: (point) => this.#writer?.reach(point, stopped) ?? this.#link.ask(point),
      fault: () => this.#trouble.fault,
    });
    registry.onConfirmed = (number) => checkpoints.confirmed(number);
    if (block) blockKeepers.set(block, this);
    this.#review();
  }

  get report(): Keeper["report"] {
    return { wanted: this.#writer?.wantsStored ?? false, saved: this.#writer?.savedPosition ?? 0 };
  }

  get health(): StorageHealth {
    const { fault, lastedMs } = this.#trouble;
    const refusing = this.#copy.block !== undefined && lastedMs > this.#mostUnsavedMs;
    return { behindMs: lastedMs, fault, refusing, mismatch: this.#link.mismatch };
  }

  applied(update: Update): void {
    const { position } = this.#copy.log;
    const isOwn = update.sender === this.#host.roster.self.id;
    if (isOwn && !update.isFence && position !== this.#position) this.#waits.wrote();
    this.#position = position;
    this.#checkpoints.applied(update);
    this.#writer?.changed();
  }

  settled(before: Ancestry, discarded: boolean): void {
    if (!areEqualAncestries(before, this.#copy.log.ancestry)) this.#checkpoints.replaced();
    this.#position = this.#copy.log.position;
    this.#waits.settled(before, discarded);
    this.#review();
    this.#writer?.settled();
    if (this.#writer && this.#trouble.fault !== undefined) this.#trouble.announce();
  }

  consult(inquiry: Inquiry): Promise<StoredOffer | undefined> {
    return this.#link.retry(() => this.#read(inquiry), inquiry.vital ? undefined : IMPATIENT.retryMs)
      .finally(() => this.#writer?.consulted());
  }

  serve(request: unknown, signal: AbortSignal): Promise<unknown> {
    return this.#link.answer(request, (point) => this.#writer?.reach(point, signal) ?? false);
  }

  hear(from: string, news: unknown): void {
    if (from !== this.#host.roster.self.id) this.#trouble.hear(news);
  }

  admit(): void {
    const { fault, lastedMs } = this.#trouble;
    if (lastedMs <= this.#mostUnsavedMs) return;
    const message = `Nothing of ${this.#link.subject} has been saved for "maxUnsaved" (${this.#mostUnsavedMs} ms), ` +
      `so it takes no write until its storage works again. ${fault}`;
    throw new MusterError("storage-failed", message);
  }

  saved(options: SavedOptions): Promise<void> {
    // A block's write has been applied when it resolves, and a send has only been queued.
    return this.#waits.wait(options, !this.#copy.block && (this.#checkpoints.unfenced || this.#waits.isSending));
  }

  flush(reason: MusterError): Promise<void> {
    if (!this.#stopped.signal.aborted) this.#copy.registry.refusal ??= reason;
    return this.#flush ??= this.#flushOnce().catch((cause) => this.#host.connection.fail(cause));
  }

  stop(error: MusterError): void {
    const { registry, block } = this.#copy;
    if (this.#stopped.signal.aborted) return;
    this.#stopped.abort(error);
    this.#writer?.stop();
    this.#writer = undefined;
    registry.onConfirmed = registry.refusal = undefined;
    if (block) blockKeepers.delete(block);
  }

  async #flushOnce(): Promise<void> {
    const { clock, timeouts, logger } = this.#host;
    const [copy, link, { signal: stopped }] = [this.#copy, this.#link, this.#stopped];
    if (stopped.aborted || (copy.writer === undefined && copy.steps.length === 0)) return;
    const [isFailing, { isOwed, isSending }] = [this.#trouble.fault !== undefined, this.#waits];
    if (isFailing && !isOwed && !this.#writer) return;
    const deadline = clock.now() + (isFailing ? Math.min(LAST_TRY_MS, timeouts.leave) : timeouts.leave);
    try {
      if (isSending || (isOwed && this.#checkpoints.unfenced)) {
        // Without a quorum it fails, and what has been applied may be saved all the same.
        await link.within(deadline - clock.now(), this.#checkpoints.fence(stopped)).catch(() => {});
      }
      await this.#waits.waitAtStop(Math.max(Math.round(deadline - clock.now()), 1));
    } catch (cause) {
      if (stopped.aborted) return;
      const { code, message: reason } = cause as MusterError;
      const message = `Stopped before the last writes to ${link.subject} were saved. ${reason}`;
      const error = new MusterError(code, message, { delivered: "maybe", cause });
      return isOwed ? copy.registry.raise({ kind: "error", error }) : logger.warn(message);
    }
    if (this.#writer) await link.within(deadline - clock.now(), this.#writer.finish()).catch(() => {});
  }

  /** Takes up or gives up the writing. */
  #review(): void {
    const [host, copy, link] = [this.#host, this.#copy, this.#link];
    if (this.#stopped.signal.aborted) return;
    link.review();
    if (copy.writer !== host.roster.self.id) {
      this.#writer?.stop();
      this.#writer = undefined;
      if (copy.writer === undefined) this.#trouble.hear(null);
    } else if (!this.#writer) {
      this.#writer = new Writer({
        ...{ host, copy, subject: link.subject, form: this.#form, checkpoints: this.#checkpoints },
        withinMs: this.#withinMs,
        openLog: (signal) => new StoredLog(link.open(signal), link.place),
        report: (fault) => this.#trouble.note(fault) && this.#trouble.announce(),
      });
      // Some may still believe in a fault that the last writer had got over.
      this.#trouble.announce();
    }
  }

  async #read({ winner, lacking, vital }: Inquiry): Promise<StoredOffer | undefined> {
    const { place, subject } = this.#link;
    const log = new StoredLog(this.#link.open(undefined, vital ? undefined : IMPATIENT.callMs), place);
    const wins = ({ ancestry }: Header): boolean => !winner || !supersedes(winner, ancestry);
    // Unless the last writer is deposed first, a write that it began may land after the group has gone on without it.
    const newest = (await log.takeOver()).header;
    const header = newest && decodeHeader(subject, newest);
    if (header && winner) checkRelated(subject, winner, header.ancestry);
    if (!header || !(wins(header) || header.names.some((name) => lacking.includes(name)))) return undefined;
    const loaded = await loadCopy(subject, log);
    if (!loaded) throw new MusterError("storage-failed", `The stored copy of ${subject} went while it was read`);
    const { names, ancestry, time } = loaded.header;
    const capture = this.#form.offer(loaded, Math.max(wallTimeOf(this.#host.clock) - time, 0));
    return { names, ancestry, wins: wins(loaded.header), capture };
  }
}

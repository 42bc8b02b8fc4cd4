/** Joins one scope's copy to its storage, for one connection. docs/internals.md has the design. */
import { z } from "zod";
import type { SavedOptions } from "../../api/state.ts";
import { type ErrorCode, MusterError } from "../../base/errors.ts";
import { abortable, deferred } from "../../base/waiting.ts";
import { wallTimeOf } from "../../base/wall_time.ts";
import type { Update } from "../../messaging/scope_state.ts";
import { storageId } from "../../storage/identity.ts";
import { StoredLog } from "../../storage/log.ts";
import type { Storage } from "../../storage/storage.ts";
import { timedStorage } from "../../storage/timed.ts";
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
  subjectOf,
} from "../state/keeping.ts";
import { Checkpoints } from "./checkpoints.ts";
import { decodeHeader, type Header, loadCopy } from "./format.ts";
import { type Point, supersedes } from "./rules.ts";
import { question, REFUSALS, SavedWaits } from "./saved.ts";
import { BlockForm, type StoredForm, ValuesForm } from "./stored_form.ts";
import { Trouble } from "./trouble.ts";
import { Writer } from "./writer.ts";

const DEFAULTS = { saveWithin: 1000, maxUnsaved: 300_000 } as const;
/** How long one call of the storage may take, at most. */
export const CALL_MS = 10_000;
/** The waits between the tries to read the storage at a cut. */
const READ_RETRIES_MS = [25, 100, 400, 1600];
/** How long a clean stop waits for a storage that is known to fail. */
const LAST_TRY_MS = 3000;

const answer = z.union([z.boolean(), z.object({ code: z.enum(REFUSALS as ErrorCode[]), message: z.string() })]);
/** By connection, since a folder may be emptied between two. */
const storageIds = new WeakMap<KeeperHost, WeakMap<Storage, Promise<string | undefined>>>();

export class ScopeKeeper implements Keeper {
  readonly #host: KeeperHost;
  readonly #copy: KeptCopy;
  readonly #subject: string;
  readonly #storage: Storage;
  readonly #withinMs: number;
  readonly #mostUnsavedMs: number;
  readonly #stopped = new AbortController();
  readonly #form: StoredForm;
  readonly #checkpoints: Checkpoints;
  readonly #trouble: Trouble;
  readonly #waits: SavedWaits;
  #writer: Writer | undefined;
  /** The writer whose storage has been compared with this member's. */
  #compared: string | undefined;
  #mismatch: string | undefined;
  #refusal: MusterError | undefined;
  #flush: Promise<void> | undefined;

  constructor(host: KeeperHost, copy: KeptCopy) {
    const { registry, block } = copy;
    const stored = storedNamesOf(registry).map((name) => registry.states.get(name)!);
    const least = (option: keyof typeof DEFAULTS): number =>
      Math.min(...stored.map((state) => state[option] ?? DEFAULTS[option]));
    const subject = this.#subject = subjectOf(registry);
    this.#host = host;
    this.#copy = copy;
    this.#storage = stored[0].storage!;
    this.#withinMs = least("saveWithin");
    this.#mostUnsavedMs = least("maxUnsaved");
    this.#form = block ? new BlockForm(block, host.pause) : new ValuesForm(copy, subject);
    const checkpoints = this.#checkpoints = new Checkpoints(host, copy);
    this.#trouble = new Trouble(host, copy, subject);
    this.#waits = new SavedWaits({
      ...{ host, copy, subject, checkpoints, stopped: this.#stopped.signal },
      ask: (point) => this.#ask(point),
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
    return { behindMs: lastedMs, fault, refusing, mismatch: this.#mismatch };
  }

  applied(update: Update): void {
    if (update.sender === this.#host.roster.self.id && !update.isFence) this.#waits.wrote();
    this.#checkpoints.applied(update);
    this.#writer?.changed();
  }

  settled(before: Ancestry, discarded: boolean): void {
    if (!areEqualAncestries(before, this.#copy.log.ancestry)) this.#checkpoints.replaced();
    this.#waits.settled(before, discarded);
    this.#review();
    this.#writer?.settled();
    if (this.#writer && this.#trouble.fault !== undefined) this.#trouble.announce();
  }

  async consult(inquiry: Inquiry): Promise<StoredOffer | undefined> {
    for (let tries = 0;; tries++) {
      try {
        return await this.#read(inquiry);
      } catch (error) {
        // The scope's updates wait meanwhile, which is worth it only if they have no copy to go to.
        const waitMs = inquiry.vital || tries < 2 ? READ_RETRIES_MS[tries] : undefined;
        if ((error as MusterError).code !== "storage-failed" || waitMs === undefined) throw error;
        await this.#sleep(waitMs);
      } finally {
        this.#writer?.consulted();
      }
    }
  }

  async serve(request: unknown, signal: AbortSignal): Promise<z.infer<typeof answer>> {
    const { point, id, names } = question.parse(request);
    const { name } = this.#host.roster.self;
    const own = id === undefined ? undefined : await this.#id();
    if (own !== undefined && own !== id) {
      const message = `This member and ${name} name different storages for ${this.#subject}, and it is saved only to ` +
        `${name}'s: give all members the same folder or database`;
      return { code: "storage-invalid", message };
    }
    const lacking = names.find((name) => !storedNamesOf(this.#copy.registry).includes(name));
    if (!this.#writer) return false;
    if (lacking !== undefined && point) {
      return {
        code: "state-failed",
        message: `${name} saves this scope, and does not store "${lacking}": declare it there`,
      };
    }
    if (!point) return own !== undefined;
    return await this.#writer.reach(point, signal).catch(({ code, message }: MusterError) => {
      return REFUSALS.includes(code) ? { code, message } : false;
    });
  }

  hear(from: string, news: unknown): void {
    if (from !== this.#host.roster.self.id) this.#trouble.hear(news);
  }

  admit(): void {
    if (this.#refusal) throw new MusterError(this.#refusal.code, this.#refusal.message);
    const { fault, lastedMs } = this.#trouble;
    if (fault === undefined || lastedMs <= this.#mostUnsavedMs) return;
    const message = `Nothing of ${this.#subject} has been saved for "maxUnsaved" (${this.#mostUnsavedMs} ms), so it ` +
      `takes no write until its storage works again. ${fault}`;
    throw new MusterError("storage-failed", message);
  }

  saved(options: SavedOptions): Promise<void> {
    // A block's write has been applied when it resolves, and a send has only been queued.
    return this.#waits.wait(options, !this.#copy.block && (this.#checkpoints.unfenced || this.#waits.isSending));
  }

  flush(reason: MusterError): Promise<void> {
    this.#refusal ??= reason;
    return this.#flush ??= this.#flushOnce().catch((cause) => this.#host.connection.fail(cause));
  }

  stop(error: MusterError): void {
    const { registry, block } = this.#copy;
    if (this.#stopped.signal.aborted) return;
    this.#stopped.abort(error);
    this.#writer?.stop();
    this.#writer = undefined;
    registry.onConfirmed = undefined;
    if (block) blockKeepers.delete(block);
  }

  async #flushOnce(): Promise<void> {
    const { clock, timeouts, logger } = this.#host;
    const copy = this.#copy;
    // The writes of this turn have yet to be sent.
    await new Promise<void>((resolve) => clock.defer(resolve));
    const isFailing = this.#trouble.fault !== undefined;
    const isOwed = !this.#stopped.signal.aborted && this.#waits.isOwed;
    if (this.#stopped.signal.aborted || copy.writer === undefined || (isFailing && !isOwed && !this.#writer)) return;
    const timeout = isFailing ? Math.min(LAST_TRY_MS, timeouts.leave) : timeouts.leave;
    const deadline = clock.now() + timeout;
    try {
      if (this.#waits.isSending) {
        await this.#within(timeout, this.#checkpoints.fence(this.#stopped.signal)).catch(() => {});
      }
      await this.#waits.wait({ timeout: Math.max(deadline - clock.now(), 1) }, false);
    } catch (cause) {
      if (this.#stopped.signal.aborted) return;
      const { code, message: reason } = cause as MusterError;
      const message = `Stopped before the last writes to ${this.#subject} were saved. ${reason}`;
      if (isOwed) {
        copy.registry.raise({ kind: "error", error: new MusterError(code, message, { delivered: "maybe", cause }) });
      } else logger.warn(message);
      return;
    }
    if (this.#writer) await this.#within(Math.max(deadline - clock.now(), 1), this.#writer.finish()).catch(() => {});
  }

  /** Takes up or gives up the writing. */
  #review(): void {
    const [host, copy] = [this.#host, this.#copy];
    if (this.#stopped.signal.aborted) return;
    if (copy.writer !== host.roster.self.id) {
      this.#writer?.stop();
      this.#writer = undefined;
      if (copy.writer === undefined) this.#trouble.hear(null);
      else if (copy.writer !== this.#compared) this.#compare(copy.writer);
      return;
    }
    this.#mismatch = this.#compared = undefined;
    if (this.#writer) return;
    this.#id();
    this.#writer = new Writer({
      ...{ host, copy, subject: this.#subject, form: this.#form, checkpoints: this.#checkpoints },
      withinMs: this.#withinMs,
      openLog: (signal) => this.#openLog(signal),
      report: (fault) => this.#trouble.report(fault),
    });
    // Some may still believe in a fault that the last writer had got over.
    this.#trouble.announce();
  }

  async #compare(writer: string): Promise<void> {
    this.#compared = writer;
    this.#mismatch = undefined;
    try {
      if (!await this.#ask(undefined) && this.#compared === writer) this.#compared = undefined;
    } catch (error) {
      if (this.#compared !== writer || this.#stopped.signal.aborted) return;
      this.#mismatch = (error as MusterError).message;
      this.#copy.registry.raise({ kind: "error", error: error as MusterError });
    }
  }

  /** Resolves with false if the question is to be put again. */
  async #ask(point: Point | undefined): Promise<boolean> {
    const { registry, writer } = this.#copy;
    const { signal } = this.#stopped;
    if (this.#writer && point) return await this.#writer.reach(point, signal);
    const member = writer === undefined ? undefined : this.#host.roster.get(writer)?.member;
    const id = await this.#id();
    if (!member || signal.aborted || (!point && id === undefined)) return false;
    const request = { point, id, names: storedNamesOf(registry) };
    const { data = false } = answer.safeParse(
      await this.#host.ask(member, registry.name, request, signal).catch(() => {}),
    );
    if (typeof data === "boolean") return data;
    throw new MusterError(data.code, data.message, { delivered: "maybe" });
  }

  async #read({ winner, lacking }: Inquiry): Promise<StoredOffer | undefined> {
    const log = this.#openLog(this.#stopped.signal);
    const wins = ({ ancestry }: Header): boolean => !winner || !supersedes(winner, ancestry);
    // Unless the last writer is deposed first, a write that it began may land after the group has gone on without it.
    const newest = this.#host.roster.view!.primary ? (await log.takeOver()).header : await log.peek();
    const header = newest && decodeHeader(this.#subject, newest);
    if (!header || !(wins(header) || header.names.some((name) => lacking.includes(name)))) return undefined;
    const loaded = await loadCopy(this.#subject, log);
    if (!loaded) throw new MusterError("storage-failed", `The stored copy of ${this.#subject} went while it was read`);
    const { names, ancestry, time } = loaded.header;
    const capture = this.#form.offer(loaded, Math.max(wallTimeOf(this.#host.clock) - time, 0));
    return { names, ancestry, wins: wins(loaded.header), capture };
  }

  #openLog(signal: AbortSignal): StoredLog {
    const { clock, cluster, timeouts } = this.#host;
    const { block, registry } = this.#copy;
    // A scope's name begins with a slash, so no two get one log.
    const isPlain = block && registry.parent?.name === "" && !block.name.startsWith("/");
    const name = isPlain ? block.name : registry.name || "/";
    const limits = { clock, signal, timeoutMs: Math.min(CALL_MS, timeouts.state) };
    return new StoredLog(this.#storage, { cluster, kind: block?.kind ?? "state", name }, limits);
  }

  /** That of this member's storage, unless it cannot be read. */
  #id(): Promise<string | undefined> {
    const { clock, roster, timeouts } = this.#host;
    const ids = storageIds.get(this.#host) ?? storageIds.set(this.#host, new WeakMap()).get(this.#host)!;
    if (!ids.has(this.#storage)) {
      const limits = { clock, signal: this.#stopped.signal, timeoutMs: Math.min(CALL_MS, timeouts.state) };
      const id = storageId(timedStorage(this.#storage, limits), roster.self.id);
      ids.set(this.#storage, id.catch(() => void ids.delete(this.#storage)));
    }
    return ids.get(this.#storage)!;
  }

  #sleep(ms: number): Promise<void> {
    return this.#within(ms, new Promise(() => {}));
  }

  /** Waits for `work`, but no longer than `ms`. */
  async #within(ms: number, work: Promise<void>): Promise<void> {
    const due = deferred();
    const cancel = this.#host.clock.after(ms, due.resolve);
    await abortable(Promise.race([work, due.promise]), this.#stopped.signal, "Saving").finally(cancel);
  }
}

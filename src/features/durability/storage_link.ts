/** A member's way to its storage, and to the scope's writer, with which it checks that both name the same one. */
import { z } from "zod";
import { type ErrorCode, MusterError } from "../../base/errors.ts";
import { Semaphore } from "../../base/semaphore.ts";
import { abortable, deferred } from "../../base/waiting.ts";
import { storageId } from "../../storage/identity.ts";
import type { Storage, StorageCallOptions } from "../../storage/storage.ts";
import { timedStorage } from "../../storage/timed.ts";
import { type KeeperHost, type KeptCopy, storedNamesOf, subjectOf } from "../state/keeping.ts";
import type { Point } from "./rules.ts";

/** How long one call of the storage may take, at most. */
const CALL_MS = 10_000;
/** Of one connection, so that thousands of blocks that start together do not wait out their limits in a queue. */
const MOST_CALLS = 64;
/** A load takes many reads, and one that fails is no reason to begin again. */
const READ_TRIES = 3;
/** The waits between the tries of something that a caller waits for. */
const RETRIES_MS = [25, 100, 400, 1600];

/** What a writer's refusal may be, as it travels. */
export const REFUSALS: readonly ErrorCode[] = ["no-quorum", "storage-invalid", "state-failed", "too-large"];

/** False if the question is to be put again. */
export type WriterAnswer = boolean | { readonly code: ErrorCode; readonly message: string };

/** Without a point it only compares the storages. */
const question = z.object({
  point: z.object({ key: z.string(), kind: z.enum(["own", "absorbed", "stray"]), totals: z.int() }).optional(),
  id: z.string().optional(),
  names: z.array(z.string()),
});
const answer = z.union([z.boolean(), z.object({ code: z.enum(REFUSALS as ErrorCode[]), message: z.string() })]);
/** By connection, since a folder may be emptied between two. */
const storageIds = new WeakMap<KeeperHost, WeakMap<Storage, Promise<string | undefined>>>();

const turns = new WeakMap<KeeperHost, Semaphore>();

export class StorageLink {
  readonly subject: string;
  /** What the scope is stored under. */
  readonly place: { readonly cluster: string; readonly kind: string; readonly name: string };
  /** Set while the writer names another storage. */
  mismatch: string | undefined;
  readonly #storage: Storage;
  readonly #host: KeeperHost;
  readonly #copy: KeptCopy;
  readonly #stopped: AbortSignal;
  /** The writer whose storage has been compared with this member's. */
  #compared: string | undefined;

  constructor(host: KeeperHost, copy: KeptCopy, stopped: AbortSignal) {
    const { registry, block } = copy;
    // A scope's name begins with a slash, so no two get one place.
    const isPlain = block && registry.parent?.name === "" && !block.name.startsWith("/");
    const name = isPlain ? block.name : registry.name || "/";
    this.#storage = registry.states.get(storedNamesOf(registry)[0])!.storage!;
    this.subject = subjectOf(registry);
    this.place = { cluster: host.cluster, kind: block?.kind ?? "state", name };
    this.#host = host;
    this.#copy = copy;
    this.#stopped = stopped;
  }

  /** The storage, with a limit on each call. */
  open(signal: AbortSignal = this.#stopped, mostMs: number = CALL_MS): Storage {
    const { clock, timeouts } = this.#host;
    const storage = this.#storage;
    const insist = async <T>(read: () => Promise<T>, options: StorageCallOptions | undefined): Promise<T> => {
      for (let tries = 1;; tries++) {
        try {
          return await read();
        } catch (error) {
          if (tries === READ_TRIES || options?.signal?.aborted) throw error;
        }
      }
    };
    const turn = turns.get(this.#host) ?? turns.set(this.#host, new Semaphore(MOST_CALLS)).get(this.#host)!;
    const timed = timedStorage({
      read: (key, options) => insist(() => storage.read(key, options), options),
      list: (prefix, options) => insist(() => storage.list(prefix, options), options),
      write: (key, value, revision, options) => storage.write(key, value, revision, options),
      delete: (key, revision, options) => storage.delete(key, revision, options),
    }, { clock, signal, timeoutMs: Math.min(mostMs, timeouts.state) });
    return {
      read: (key) => turn.run(() => timed.read(key)),
      list: (prefix) => turn.run(() => timed.list(prefix)),
      write: (key, value, revision) => turn.run(() => timed.write(key, value, revision)),
      delete: (key, revision) => turn.run(() => timed.delete(key, revision)),
    };
  }

  /** To be called after each cut. */
  review(): void {
    const { writer } = this.#copy;
    if (writer === this.#compared || this.#stopped.aborted) return;
    this.#compared = writer;
    this.mismatch = undefined;
    if (writer === undefined || writer === this.#host.roster.self.id) return;
    this.ask(undefined).then((isSame) => {
      if (!isSame && this.#compared === writer) this.#compared = undefined;
    }, (error: MusterError) => {
      if (this.#compared !== writer || this.#stopped.aborted) return;
      this.mismatch = error.message;
      this.#copy.registry.raise({ kind: "error", error });
    });
  }

  /** Asks the writer to store up to `point`. Resolves with false if the question is to be put again. */
  async ask(point: Point | undefined): Promise<boolean> {
    const { registry, writer } = this.#copy;
    const member = writer === undefined ? undefined : this.#host.roster.get(writer)?.member;
    const id = await this.#id();
    if (!member || this.#stopped.aborted || (!point && id === undefined)) return false;
    const request = { point, id, names: storedNamesOf(registry) };
    const reply = await this.#host.ask(member, registry.name, request, this.#stopped).catch(() => {});
    const { data = false } = answer.safeParse(reply);
    if (typeof data === "boolean") return data;
    throw new MusterError(data.code, data.message, { delivered: "maybe" });
  }

  /** Answers another member's `ask`. */
  async answer(request: unknown, reach: (point: Point) => Promise<boolean> | boolean): Promise<WriterAnswer> {
    const { point, id, names } = question.parse(request);
    const { name } = this.#host.roster.self;
    const own = id === undefined ? undefined : await this.#id();
    if (own !== undefined && own !== id) {
      const message = `This member and ${name} name different storages for ${this.subject}, so a restart may lose ` +
        `it: give all members the same folder or database`;
      return { code: "storage-invalid", message };
    }
    if (!point) return own !== undefined;
    const lacking = names.find((name) => !storedNamesOf(this.#copy.registry).includes(name));
    if (lacking !== undefined) {
      return { code: "state-failed", message: `${name} saves this scope, and lacks "${lacking}": declare it there` };
    }
    try {
      return await reach(point);
    } catch (error) {
      const { code, message } = error as MusterError;
      return REFUSALS.includes(code) ? { code, message } : false;
    }
  }

  /** Tries `work` again, a few times, while the storage fails in a way that may pass. No try begins after `withinMs`. */
  async retry<T>(work: () => Promise<T>, withinMs: number = 2 * CALL_MS): Promise<T> {
    const { clock } = this.#host;
    const deadline = clock.now() + withinMs;
    for (let retries = 0;; retries++) {
      try {
        return await work();
      } catch (error) {
        const isInTime = clock.now() + (RETRIES_MS[retries] ?? Infinity) < deadline;
        if ((error as MusterError).code !== "storage-failed" || !isInTime) throw error;
        await this.within(RETRIES_MS[retries], new Promise(() => {}));
      }
    }
  }

  /** Waits for `work`, but no longer than `ms`. */
  async within(ms: number, work: Promise<void>): Promise<void> {
    const due = deferred();
    const cancel = this.#host.clock.after(Math.max(ms, 1), due.resolve);
    await abortable(Promise.race([work, due.promise]), this.#stopped, "Saving").finally(cancel);
  }

  /** That of this member's storage, unless it cannot be read. */
  #id(): Promise<string | undefined> {
    const ids = storageIds.get(this.#host) ?? storageIds.set(this.#host, new WeakMap()).get(this.#host)!;
    if (!ids.has(this.#storage)) {
      const id = storageId(this.open(), this.#host.roster.self.id);
      ids.set(this.#storage, id.catch(() => void ids.delete(this.#storage)));
    }
    return ids.get(this.#storage)!;
  }
}

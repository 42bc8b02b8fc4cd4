/** Turns the callbacks of express-session into calls of `Sessions`. */
import host, { type SessionData, type Store } from "express-session";
import { z } from "zod";
import { parseOptions } from "../../base/checks.ts";
import type { Parent } from "../../blocks/mod.ts";
import { Failures } from "../common/failures.ts";
import { checkParent, StoreMap, type StoreOptions, storeOptions } from "../common/store_map.ts";
import { Sessions } from "./sessions.ts";

/** Options of `sessionStore`. */
export interface SessionStoreOptions extends StoreOptions {
  /** The milliseconds for which an unused session lasts if its cookie has no expiry. Default one day. */
  readonly maxAge?: number;
  /** Beyond this many sessions, the one that was used longest ago ends. By default a full store refuses new ones. */
  readonly maxEntries?: number;
  /** Lets only a save prolong a session, and not every request. */
  readonly disableTouch?: boolean;
}

/** Takes a call's failure, or `null` and its result. */
export type SessionCallback<T = void> = (error: unknown, result?: T) => void;

/** A store for express-session. Each method takes a callback, or else gives its result as a promise. */
export interface SessionStore extends Store {
  /** The session after every save that has finished at any member, or `null`. */
  get(id: string, callback?: SessionCallback<SessionData | null>): Promise<SessionData | null>;
  /** Saves a session. It does nothing if the session came from this store and has ended since. */
  set(id: string, session: SessionData, callback?: SessionCallback): Promise<void>;
  /** Prolongs a session until its cookie expires, unless it has ended. */
  touch(id: string, session: SessionData, callback?: SessionCallback): Promise<void>;
  /** Ends a session. With a `storage` it finishes once that is saved. */
  destroy(id: string, callback?: SessionCallback): Promise<void>;
  /** Ends all sessions, likewise. */
  clear(callback?: SessionCallback): Promise<void>;
  /** The number of sessions. */
  length(callback?: SessionCallback<number>): Promise<number>;
  /** The ids of all sessions. */
  ids(callback?: SessionCallback<string[]>): Promise<string[]>;
  /** All sessions, each with its `id`. */
  all(callback?: SessionCallback<(SessionData & { id: string })[]>): Promise<(SessionData & { id: string })[]>;
  /** Stops holding the sessions at this member, and leaves the channel open. Idempotent. */
  close(): Promise<void>;
}

const DAY_MS = 86_400_000;

const shape = z.strictObject({
  ...storeOptions,
  maxAge: z.number().positive(),
  maxEntries: z.int().min(1),
  disableTouch: z.boolean(),
}).partial();

class MusterSessionStore extends host.Store implements SessionStore {
  readonly #map: StoreMap<string>;
  readonly #sessions: Sessions;
  readonly #failures: Failures;
  readonly #touches: boolean;

  constructor(parent: Parent, options: SessionStoreOptions) {
    super();
    const { name = "default", maxAge = DAY_MS, disableTouch, storage } = options;
    this.#map = new StoreMap(parent, `sessions:${name}`, { ...options, value: z.string() });
    this.#sessions = new Sessions(this.#map, maxAge, storage !== undefined);
    this.#failures = new Failures((error) => this.#map.scope.report(error));
    this.#touches = !disableTouch;
  }

  override createSession(...[request, data]: Parameters<Store["createSession"]>): ReturnType<Store["createSession"]> {
    const session = super.createSession(request, data);
    this.#sessions.noteStored(session.id, session);
    return session;
  }

  get(id: string, callback?: SessionCallback<SessionData | null>): Promise<SessionData | null> {
    return this.#answer(this.#sessions.load(id), callback);
  }

  set(id: string, session: SessionData, callback?: SessionCallback): Promise<void> {
    return this.#answer(this.#sessions.save(id, session), callback, "A session was not saved");
  }

  override touch(id: string, session: SessionData, callback?: SessionCallback): Promise<void> {
    const touching = this.#touches ? this.#sessions.touch(id, session) : Promise.resolve();
    return this.#answer(touching, callback, "A session was not prolonged");
  }

  destroy(id: string, callback?: SessionCallback): Promise<void> {
    return this.#answer(this.#sessions.destroy(id), callback, "A session was not destroyed");
  }

  override clear(callback?: SessionCallback): Promise<void> {
    return this.#answer(this.#sessions.clear(), callback, "The sessions were not cleared");
  }

  override length(callback?: SessionCallback<number>): Promise<number> {
    return this.#answer(this.#map.current().then((map) => map.size), callback);
  }

  ids(callback?: SessionCallback<string[]>): Promise<string[]> {
    return this.#answer(this.#map.current().then((map) => [...map.keys()]), callback);
  }

  override all(
    callback?: SessionCallback<(SessionData & { id: string })[]>,
  ): Promise<(SessionData & { id: string })[]> {
    return this.#answer(this.#sessions.all(), callback);
  }

  close(): Promise<void> {
    return this.#map.close();
  }

  /**
   * `req.session.destroy()` passes no callback and drops the promise. Its failure must neither end the process nor go
   * unseen, so a write without a callback also raises the channel's `error`, which says what was left `undone`.
   */
  #answer<T>(result: Promise<T>, callback: SessionCallback<T> | undefined, undone?: string): Promise<T> {
    if (callback) result.then((value) => callback(null, value), callback);
    else if (undone) result.catch((cause) => this.#failures.add(undone, cause));
    return result;
  }
}

/**
 * Makes the `store` option of express-session. It may be called before or after `connect`.
 *
 * ```ts
 * import { Channel } from "@muster/cluster";
 * import { sessionStore } from "@muster/cluster/express-session";
 * import session from "express-session";
 *
 * const channel = new Channel();
 * const store = sessionStore(channel);
 * export const sessions = session({ store, secret: "change me", resave: false, saveUninitialized: false });
 * ```
 */
export function sessionStore(parent: Parent, options?: SessionStoreOptions): SessionStore {
  checkParent(parent, "sessionStore");
  return new MusterSessionStore(parent, parseOptions<SessionStoreOptions>(shape, options, "sessionStore"));
}

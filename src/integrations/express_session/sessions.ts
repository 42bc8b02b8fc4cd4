/**
 * Sessions, as JSON in a map.
 *
 * The host has one call for a session's first save and for all later ones. Only the first may make the entry. The others
 * are a `replace`, which does nothing after a deletion and loses to one in a merge. So this remembers which objects
 * stand for a session that has been stored.
 */
import type { SessionData } from "express-session";
import { MusterError } from "../../base/errors.ts";
import type { TtlOptions } from "../../blocks/mod.ts";
import type { StoreMap } from "../common/store_map.ts";

/** A stored expiry that is behind its entry's by less than this has not been passed by a touch. */
const TOUCHED_MS = 1000;
const LONGEST_GRACE_MS = 10_000;

export class Sessions {
  readonly #store: StoreMap<string>;
  readonly #maxAgeMs: number;
  readonly #hasStorage: boolean;
  /** The id under which a session, or the session of a cookie, has been stored. */
  readonly #storedAs = new WeakMap<object, string>();
  /** Why a first save failed, if it may have taken effect all the same. */
  readonly #doubts = new WeakMap<object, unknown>();

  constructor(store: StoreMap<string>, maxAgeMs: number, hasStorage: boolean) {
    this.#store = store;
    this.#maxAgeMs = maxAgeMs;
    this.#hasStorage = hasStorage;
  }

  noteStored(id: string, session: SessionData): void {
    this.#storedAs.set(session, id);
    if (session.cookie instanceof Object) this.#storedAs.set(session.cookie, id);
  }

  async load(id: string): Promise<SessionData | null> {
    const { map, limits } = this.#store;
    const text = await map.read(id, limits);
    return text === undefined ? null : this.#parse(id, text, map.ttlOf(id));
  }

  async all(): Promise<(SessionData & { id: string })[]> {
    const map = await this.#store.current();
    return Array.from(map, ([id, text]) => Object.assign(this.#parse(id, text, map.ttlOf(id)), { id }));
  }

  async save(id: string, session: SessionData): Promise<void> {
    const leftMs = this.#timeLeft(session);
    if (leftMs <= 0) return await this.destroy(id);
    const [{ map }, text, options] = [this.#store, JSON.stringify(session), this.#lasting(leftMs)];
    if (this.#wasStored(id, session)) {
      if (await map.replace(id, text, options)) this.#doubts.delete(session);
      else if (this.#doubts.has(session)) throw this.#doubts.get(session);
      return;
    }
    this.#storedAs.set(session, id);
    try {
      await map.set(id, text, options);
    } catch (error) {
      if (error instanceof MusterError && error.delivered !== "no") this.#doubts.set(session, error);
      else this.#storedAs.delete(session);
      throw error;
    }
  }

  async touch(id: string, session: SessionData): Promise<void> {
    const leftMs = this.#timeLeft(session);
    if (leftMs <= 0) return await this.destroy(id);
    const { map, scope } = this.#store;
    const spareMs = (map.ttlOf(id) ?? 0) - leftMs;
    if (spareMs >= 0 && spareMs <= graceOf(leftMs) + 1 && scope.status === "connected") return;
    await map.touch(id, this.#lasting(leftMs));
  }

  /** It waits for the storage, since a full stop would otherwise undo a logout that has been answered. */
  async destroy(id: string): Promise<void> {
    const { map, limits } = this.#store;
    const left = this.#store.countdown();
    if (await map.delete(id, limits) && this.#hasStorage) await map.saved(left());
  }

  async clear(): Promise<void> {
    const { map, limits } = this.#store;
    const left = this.#store.countdown();
    await map.clear(limits);
    if (this.#hasStorage) await map.saved(left());
  }

  #lasting(leftMs: number): TtlOptions {
    return this.#store.lasting(leftMs + graceOf(leftMs));
  }

  /**
   * A copy such as `{ ...session, user }` is known by its cookie. A session that the host has just made is not, since a
   * login may copy the old one's cookie into it.
   */
  #wasStored(id: string, session: SessionData): boolean {
    return this.#storedAs.get(session) === id || (!("save" in session) && this.#storedAs.get(session.cookie) === id);
  }

  /** A touch moves only the entry's deadline. Left as it was stored, the cookie would undo that at the next `save()`. */
  #parse(id: string, text: string, ttl = 0): SessionData {
    const leftMs = ttl - graceOf(ttl);
    const session = JSON.parse(text);
    if (session.cookie?.expires && ttl > 0 && leftMs > this.#timeLeft(session) + TOUCHED_MS) {
      session.cookie.expires = new Date(Date.now() + leftMs).toISOString();
    }
    this.noteStored(id, session);
    return session;
  }

  #timeLeft(session: SessionData): number {
    const expires = session.cookie?.expires;
    const leftMs = expires ? new Date(expires).getTime() - Date.now() : NaN;
    return Number.isNaN(leftMs) ? this.#maxAgeMs : leftMs;
  }
}

/** By how much an entry outlasts its cookie. Requests within that time need no write to prolong it. */
function graceOf(leftMs: number): number {
  return Math.min(leftMs / 100, LONGEST_GRACE_MS);
}

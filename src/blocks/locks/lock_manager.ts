import { checkChoice, checkFunction, checkKeys, parseOptions } from "../../base/checks.ts";
import type { Parent } from "../common/scopes.ts";
import { DEFAULT_LEASE_MS } from "./lease_wait.ts";
import { type LockOptions, lockOptions } from "./lock.ts";
import type { LockMode, LockRequest, NamedLock } from "./lock_request.ts";
import { Action, type LockTable } from "./lock_table.ts";
import { LockTableClient } from "./lock_table_client.ts";
import { LONGEST_LOCK_NAME } from "./lock_table_replica.ts";

/** Options of `LockManager.request`. */
export interface LockRequestOptions {
  /** Default `"exclusive"`. */
  readonly mode?: LockMode;
  /** Calls the callback with `null` if the lock cannot be had without a wait. */
  readonly ifAvailable?: boolean;
  /** Takes the lock from its holders at once, ahead of all who wait. They may still be at work, so use the token. */
  readonly steal?: boolean;
  /** Gives up the wait, and makes the request reject with the signal's reason. It does nothing to a lock that is held. */
  readonly signal?: AbortSignal;
}

/** A request that holds a lock, or waits for one. */
export interface LockInfo {
  readonly name: string;
  readonly mode: LockMode;
  /** The id of the member that made it. */
  readonly clientId: string;
}

/** The requests of the whole group. Those that wait for one name are in their order. */
export interface LockManagerSnapshot {
  readonly held: LockInfo[];
  readonly pending: LockInfo[];
}

const REQUEST_KEYS = ["mode", "ifAvailable", "steal", "signal"];
const MODES = ["exclusive", "shared"];

/**
 * The Web Locks API for the whole group: a lock for any name, held on a lease. It needs the channel's `quorum` option.
 *
 * ```ts
 * import { Channel } from "@muster/cluster";
 * import { LockManager } from "@muster/cluster/blocks";
 *
 * const channel = new Channel({ quorum: 2 });
 * const locks = new LockManager(channel, "orders");
 * await channel.connect("shop");
 * await locks.request("order-42", ({ token }) => console.log("Only this member has order 42", token));
 * ```
 */
export class LockManager implements AsyncDisposable {
  readonly #client: LockTableClient;

  /** Joins the manager of this name. A quorum of members must do so, even if they never request a lock. */
  constructor(parent: Parent, name: string, options?: LockOptions) {
    const { lease = DEFAULT_LEASE_MS, tokenFloor, storage } = parseOptions<LockOptions>(
      lockOptions,
      options,
      "LockManager",
    );
    this.#client = new LockTableClient(parent, name, lease, tokenFloor, storage);
  }

  /**
   * Waits for the lock behind all who asked before, calls `callback`, and releases the lock when that has ended. It
   * then settles as the callback did.
   *
   * @throws {MusterError} `no-quorum`, `overloaded`, `unsupported`, `not-connected` or `closed`, before the callback.
   * @throws {DOMException} `AbortError` when the lock is stolen, and `NotSupportedError` for options that conflict.
   */
  request<T>(name: string, callback: (lock: NamedLock) => T | PromiseLike<T>): Promise<T>;
  /** Likewise, with options. */
  request<T>(
    name: string,
    options: LockRequestOptions & { readonly ifAvailable?: false },
    callback: (lock: NamedLock) => T | PromiseLike<T>,
  ): Promise<T>;
  /** With `ifAvailable`, the callback gets `null` in place of a lock that is taken. */
  request<T>(
    name: string,
    options: LockRequestOptions,
    callback: (lock: NamedLock | null) => T | PromiseLike<T>,
  ): Promise<T>;
  request(name: string, ...rest: unknown[]): Promise<unknown> {
    try {
      const callback = rest[rest.length > 1 ? 1 : 0] as LockRequest["callback"];
      const options = (rest.length > 1 && rest[0] !== null ? rest[0] : undefined) as LockRequestOptions | undefined;
      checkFunction("A lock's callback", callback);
      checkKeys(options, REQUEST_KEYS, "request");
      checkLockName(name);
      const action = options ? actionOf(options) : Action.exclusive;
      options?.signal?.throwIfAborted();
      return this.#client.request(name, action, options?.signal, callback);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Who holds and who waits, in the whole group. It shows every request and release that had resolved at any member. */
  async query(): Promise<LockManagerSnapshot> {
    return await this.#client.read(snapshotOf);
  }

  /** Gives up this member's locks and its places in line, and stops taking part. Idempotent. */
  close(): Promise<void> {
    return this.#client.close();
  }

  /** Closes the manager. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

function checkLockName(name: unknown): void {
  if (typeof name !== "string") throw new TypeError(`The name of a lock must be a string, not ${typeof name}`);
  if (name.length > LONGEST_LOCK_NAME) {
    throw new RangeError(`The name of a lock may have ${LONGEST_LOCK_NAME} characters, not ${name.length}`);
  }
  if (name.startsWith("-")) throw notSupported(`Web Locks reserves the names that begin with "-": add a prefix`);
}

function actionOf({ mode, ifAvailable, steal, signal }: LockRequestOptions): number {
  checkChoice("mode", mode, MODES);
  const shared = mode === "shared";
  if (steal && (shared || ifAvailable)) throw notSupported(`"steal" takes an exclusive lock, and not "ifAvailable"`);
  if (signal && (steal || ifAvailable)) throw notSupported(`"steal" and "ifAvailable" never wait: drop "signal"`);
  if (steal) return Action.steal;
  if (ifAvailable) return shared ? Action.tryShared : Action.tryExclusive;
  return shared ? Action.shared : Action.exclusive;
}

function notSupported(message: string): DOMException {
  return new DOMException(message, "NotSupportedError");
}

function snapshotOf(table: LockTable): LockManagerSnapshot {
  const snapshot: LockManagerSnapshot = { held: [], pending: [] };
  for (const { line: { name }, shared, session, token } of table.entries()) {
    const info: LockInfo = { name, mode: shared ? "shared" : "exclusive", clientId: session.member };
    snapshot[token > 0 ? "held" : "pending"].push(info);
  }
  return snapshot;
}

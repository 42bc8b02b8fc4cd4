/** Runs `update`: reads the key, has the user's function make the next value, and stores that if the key is unchanged. */
import { MusterError } from "../../base/errors.ts";
import { deferred } from "../../base/waiting.ts";
import { msgpack } from "../../codec/msgpack.ts";
import { limitWait, type TimedOptions } from "../common/scopes.ts";
import { bytesOf, type MapEntry, REFUSED, sameBytes } from "./entry.ts";
import type { MapReplica } from "./replica.ts";
import type { Expectation, ValueFormat } from "./value_format.ts";
import type { MapMachine, MapWriter } from "./writer.ts";
import { writeOf, type WriteOutcome } from "./writes.ts";

export interface UpdateCall<V> {
  readonly key: string;
  readonly change: (old: V | undefined) => unknown;
  readonly ttl: number | undefined;
  readonly owned: boolean;
  readonly limits: TimedOptions;
}

export interface UpdateParts<V> {
  readonly machine: MapMachine<V>;
  readonly replica: MapReplica<V>;
  readonly writer: MapWriter<V>;
  readonly format: ValueFormat<V>;
  /** Throws for an outcome that is an error. */
  check(key: string, outcome: WriteOutcome): void;
}

/** An update that has begun. */
interface RunningUpdate<V> extends UpdateCall<V> {
  /** Whether its caller has been told that it failed. */
  over: boolean;
  /** Whether a write of it is under way. */
  sent: boolean;
}

export class Updates<V> {
  readonly #parts: UpdateParts<V>;
  /** By key, the end of this member's last update. Its updates of one key take turns, or all but one would be in vain. */
  readonly #lasts = new Map<string, Promise<unknown>>();
  #count = 0;

  constructor(parts: UpdateParts<V>) {
    this.#parts = parts;
  }

  /** Resolves once those that have begun have ended. */
  drain(): Promise<unknown> | undefined {
    return this.#lasts.size > 0 ? Promise.all(this.#lasts.values()) : undefined;
  }

  async run(update: UpdateCall<V>): Promise<V> {
    const { scope, sending: { settings } } = this.#parts.machine;
    const { key, limits: { signal, timeout = settings.timeouts.call } } = update;
    if (this.#count >= settings.limits.pendingCalls) {
      throw new MusterError(
        "overloaded",
        `${this.#count} updates already wait: await some, or raise "limits.pendingCalls"`,
      );
    }
    const running = { ...update, over: false, sent: false };
    const result = deferred<V>();
    const unwatch = limitWait(scope, "The update", { signal, timeout }, ({ code, message, cause }) => {
      running.over = true;
      result.reject(new MusterError(code, message, { cause, delivered: running.sent ? "maybe" : "no" }));
    });
    const before = this.#lasts.get(key);
    const last: Promise<unknown> = Promise.allSettled([before, result.promise]).then(() => {
      if (this.#lasts.get(key) === last) this.#lasts.delete(key);
    });
    this.#lasts.set(key, last);
    this.#count++;
    (before ? before.then(() => this.#attempts(running)) : this.#attempts(running)).then(result.resolve, result.reject);
    try {
      return await result.promise;
    } finally {
      this.#count--;
      unwatch();
    }
  }

  async #attempts(update: RunningUpdate<V>): Promise<V> {
    const { replica, writer, format, check } = this.#parts;
    const { key, ttl, owned, limits } = update;
    while (!update.over) {
      const held = replica.entryOf(key);
      let next: unknown;
      try {
        next = await update.change(held && this.#read(held));
      } catch (error) {
        // It may have thrown only because this copy was behind.
        const found = await writer.submit(writeOf("read", key), limits);
        if (typeof found === "object" ? held && sameBytes(held, found) : !held) throw error;
        continue;
      }
      if (update.over) break;
      const bytes = format.encode(key, next);
      const value = format.check(key, bytes);
      const expectation: Expectation = { expected: held && null, form: held && bytesOf(held), formOnly: true };
      const write = writeOf("compareAndSet", key, bytes, ttl, owned, msgpack.encode(expectation));
      update.sent = true;
      const outcome = await writer.submit(write, limits, value);
      update.sent = false;
      check(key, outcome);
      if (outcome === true) return value;
    }
    throw new MusterError("timeout", "The update was given up");
  }

  /** A value of its own, which the function may alter. */
  #read(entry: MapEntry<V>): V {
    const { format } = this.#parts;
    const value = format.read(entry);
    if (value !== REFUSED) return value;
    const reason = format.refusalOf(entry.key, entry)?.message;
    throw new MusterError("invalid-data", `Cannot update what this member cannot read: set or delete it. ${reason}`);
  }
}

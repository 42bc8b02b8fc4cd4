/**
 * What a timer or a socket calls has no caller to throw to, so a throw there would end the host process. A part that
 * takes its clock and sockets from here needs no `try` of its own: its owner hears of the fault, and decides what ends.
 * A promise that nobody awaits is the one thing left, and takes `.catch(fail)`.
 */
import type { Adapter, Clock, Connection, ConnectionHandlers } from "./adapter.ts";
import { MusterError, reasonOf } from "./errors.ts";

/** Hears what was thrown. It must not throw itself. */
export type Fail = (cause: unknown) => void;

/** The error for a fault that ended or disturbed `what`. */
export function internalError(what: string, cause: unknown): MusterError {
  const message = `${what} met an internal error, which is a bug to report: ${reasonOf(cause)}`;
  return new MusterError("internal", message, { cause, delivered: "maybe" });
}

/** The same callback, which never throws. It takes two arguments at most, so that a call allocates nothing. */
export function guardCallback<A = void, B = void>(callback: (a: A, b: B) => unknown, fail: Fail): (a: A, b: B) => void {
  return (a, b) => {
    try {
      callback(a, b);
    } catch (cause) {
      fail(cause);
    }
  };
}

/** The same timers, with every callback guarded. */
export function guardTimers(clock: Pick<Clock, "now" | "after">, fail: Fail): Pick<Clock, "now" | "after"> {
  return {
    now: () => clock.now(),
    after: (delayMs, callback) => clock.after(delayMs, guardCallback(callback, fail)),
  };
}

/** The same clock, with every callback guarded. */
export function guardClock(clock: Clock, fail: Fail): Clock {
  return {
    ...guardTimers(clock, fail),
    defer: (callback) => clock.defer(guardCallback(callback, fail)),
    wallTime: clock.wallTime?.bind(clock),
  };
}

/** The same adapter, with every callback of its clock and its sockets guarded. */
export function guardAdapter(adapter: Adapter, fail: Fail): Adapter {
  const guard = <A = void>(callback?: (a: A) => void) => callback && guardCallback(callback, fail);
  const { name, ciphers, files, ignores } = adapter;
  return {
    ...{ name, ciphers, files, ignores },
    clock: guardClock(adapter.clock, fail),
    randomBytes: (length) => adapter.randomBytes(length),
    lookup: (host, signal) => adapter.lookup(host, signal),
    lookupService: adapter.lookupService?.bind(adapter),
    interfaces: adapter.interfaces?.bind(adapter),
    sourceAddress: adapter.sourceAddress?.bind(adapter),
    onShutdown: adapter.onShutdown && ((callback) => adapter.onShutdown!(guardCallback(callback, fail))),
    listen: (options, accept) =>
      adapter.listen({ ...options, tlsRefused: guard(options.tlsRefused) }, (connection) => {
        try {
          accept(new GuardedConnection(connection, fail));
        } catch (cause) {
          connection.destroy();
          fail(cause);
        }
      }),
    dial: (to, options) =>
      adapter.dial(to, { ...options, accepted: guard(options?.accepted) })
        .then((connection) => new GuardedConnection(connection, fail)),
    bindDatagram: (options, receive) =>
      adapter.bindDatagram({ ...options, sendFailed: guard(options.sendFailed) }, guardCallback(receive, fail)),
    bindMulticast: adapter.bindMulticast &&
      ((options, receive) =>
        adapter.bindMulticast!({ ...options, sendFailed: guard(options.sendFailed) }, guardCallback(receive, fail))),
  };
}

class GuardedConnection implements Connection {
  readonly #inner: Connection;
  readonly #fail: Fail;

  constructor(inner: Connection, fail: Fail) {
    this.#inner = inner;
    this.#fail = fail;
  }

  get remote(): Connection["remote"] {
    return this.#inner.remote;
  }

  get bufferedBytes(): number {
    return this.#inner.bufferedBytes;
  }

  start(handlers: ConnectionHandlers): void {
    const fail = this.#fail;
    this.#inner.start({
      data: guardCallback((chunk: Uint8Array) => handlers.data(chunk), fail),
      borrow: handlers.borrow && guardCallback((chunk: Uint8Array) => handlers.borrow!(chunk), fail),
      drain: handlers.drain && guardCallback(() => handlers.drain!(), fail),
      close: guardCallback((error?: Error) => handlers.close(error), fail),
    });
  }

  write(bytes: Uint8Array): void {
    this.#inner.write(bytes);
  }

  pause(): void {
    this.#inner.pause();
  }

  resume(): void {
    this.#inner.resume();
  }

  end(): void {
    this.#inner.end();
  }

  destroy(): void {
    this.#inner.destroy();
  }
}

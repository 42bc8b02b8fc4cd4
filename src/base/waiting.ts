import { abortError, type Delivered } from "./errors.ts";

/** A promise, and the two functions that settle it. */
export interface Deferred<T = void> {
  readonly promise: Promise<T>;
  resolve(value: T): void;
  reject(error: unknown): void;
}

/** A promise to settle later. Its rejection is not reported as unhandled, since there may be nobody who waits. */
export function deferred<T = void>(): Deferred<T> {
  let resolve!: (value: T) => void;
  let reject!: (error: unknown) => void;
  const promise = new Promise<T>((...settlers) => [resolve, reject] = settlers);
  promise.catch(() => {});
  return { promise, resolve, reject };
}

/** Calls `listener` when `signal` aborts. Returns the function that stops listening, so a long-lived signal leaks nothing. */
export function onAbort(signal: AbortSignal | undefined, listener: () => void): () => void {
  if (!signal) return doNothing;
  signal.addEventListener("abort", listener, { once: true });
  return () => signal.removeEventListener("abort", listener);
}

function doNothing(): void {}

/** Waits for `promise`, or rejects as `aborted` when `signal` aborts first. The work itself goes on. */
export function abortable<T>(
  promise: Promise<T>,
  signal: AbortSignal | undefined,
  what: string,
  delivered: Delivered = "no",
): Promise<T> {
  if (!signal) return promise;
  return new Promise((resolve, reject) => {
    const abort = () => reject(abortError(what, signal, delivered));
    if (signal.aborted) abort();
    promise.then(resolve, reject).finally(onAbort(signal, abort));
  });
}

/** Whether user code returned something to wait for. */
export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === "function";
}

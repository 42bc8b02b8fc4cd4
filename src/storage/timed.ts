import type { Clock } from "../base/adapter.ts";
import { abortError, MusterError } from "../base/errors.ts";
import { onAbort } from "../base/waiting.ts";
import { guardedStorage } from "./backend.ts";
import type { Storage, StorageCallOptions } from "./storage.ts";

/** How long each call of a storage may take. */
export interface StorageLimits {
  readonly clock: Pick<Clock, "after">;
  readonly timeoutMs: number;
  /** Ends every call, now and later. */
  readonly signal?: AbortSignal;
}

/** A view of any storage whose calls end in time, with a `MusterError` if they fail. Their own signals are ignored. */
export function timedStorage(storage: Storage, { clock, timeoutMs, signal }: StorageLimits): Storage {
  const guarded = guardedStorage(storage, "the storage");

  // They share one listener, since Node warns of a leak when a signal has more than ten.
  const running = new Set<AbortController>();
  let stopListening = () => {};

  async function call<T>(work: (options: StorageCallOptions) => Promise<T>): Promise<T> {
    if (signal?.aborted) throw abortError("A call of the storage", signal);
    const controller = new AbortController();
    const cancelTimer = clock.after(timeoutMs, () => controller.abort());
    if (running.size === 0) stopListening = onAbort(signal, () => running.forEach((it) => it.abort(signal?.reason)));
    running.add(controller);
    try {
      return await work({ signal: controller.signal });
    } catch (error) {
      if (signal?.aborted || !controller.signal.aborted) throw error;
      const message = `The storage gave no answer in ${timeoutMs} ms: check that it is up and not overloaded`;
      throw new MusterError("storage-failed", message, { delivered: "maybe" });
    } finally {
      cancelTimer();
      running.delete(controller);
      if (running.size === 0) stopListening();
    }
  }

  return {
    read: (key) => call((options) => guarded.read(key, options)),
    write: (key, value, revision) => call((options) => guarded.write(key, value, revision, options)),
    delete: (key, revision) => call((options) => guarded.delete(key, revision, options)),
    list: (prefix) => call((options) => guarded.list(prefix, options)),
  };
}

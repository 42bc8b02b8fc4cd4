import { MusterError, reasonOf } from "../base/errors.ts";
import { abortable } from "../base/waiting.ts";
import { checkKey, checkPrefix } from "./keys.ts";
import type { Storage, StorageCallOptions } from "./storage.ts";

/** Whether `value` has the methods of a storage. */
export function isStorage(value: unknown): value is Storage {
  const methods = Object(value) as Record<string, unknown>;
  return ["read", "write", "delete", "list"].every((method) => typeof methods[method] === "function");
}

/**
 * Gives a back end what all have in common: its arguments are checked, a signal ends the wait even for a call that
 * hangs, and whatever it throws becomes a `MusterError` that names the `place`.
 */
export function guardedStorage(backend: Storage, place: string): Storage {
  async function call<T>(what: string, options: StorageCallOptions | undefined, work: () => Promise<T>): Promise<T> {
    const signal = options?.signal;
    try {
      if (signal?.aborted) return await abortable(new Promise<T>(() => {}), signal, `A call of ${place}`);
      return await abortable(work(), signal, `A call of ${place}`, "maybe");
    } catch (cause) {
      if (cause instanceof MusterError) throw cause;
      const message = `Cannot ${what} in ${place}: ${reasonOf(cause)}`;
      throw new MusterError("storage-failed", message, { cause, delivered: "maybe" });
    }
  }

  return {
    async read(key, options) {
      checkKey(key);
      return await call(`read "${key}"`, options, async () => {
        const stored = await backend.read(key, options) ?? undefined;
        if (!stored || (stored.value instanceof Uint8Array && typeof stored.revision === "string")) return stored;
        throw wrongAnswer("{ value, revision }");
      });
    },
    async write(key, value, revision, options) {
      checkKey(key);
      if (!(value instanceof Uint8Array)) throw new TypeError("A value of a storage must be a Uint8Array");
      if (revision !== undefined) checkRevision(revision);
      return await call(`write "${key}"`, options, async () => {
        // Taken for a revision, a refusal in another form would confirm a deposed writer's write.
        const written = await backend.write(key, value, revision, options) ?? undefined;
        if (written === undefined || typeof written === "string") return written;
        throw wrongAnswer("a revision");
      });
    },
    async delete(key, revision, options) {
      checkKey(key);
      checkRevision(revision);
      return await call(`delete "${key}"`, options, () => backend.delete(key, revision, options));
    },
    async list(prefix, options) {
      checkPrefix(prefix);
      return await call(`list "${prefix}"`, options, () => backend.list(prefix, options));
    },
  };
}

function wrongAnswer(expected: string): Error {
  return new Error(`it answered with neither ${expected} nor undefined. Test it with checkStorage`);
}

function checkRevision(revision: unknown): void {
  if (typeof revision !== "string") throw new TypeError("A revision must be a string that the storage has returned");
}

import { open } from "node:fs/promises";
import process from "node:process";
import { codeOf } from "../failures.ts";

/** Resolves with `undefined` where `work` fails with one of these codes. */
export async function unless<T>(codes: readonly string[], work: Promise<T>): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    if (codes.includes(codeOf(error) ?? "")) return undefined;
    throw error;
  }
}

/** Whether the file was there for `work`. */
export async function found(work: Promise<unknown>): Promise<boolean> {
  return await unless(["ENOENT"], work.then(() => true)) ?? false;
}

/** Like `Promise.all`, but nothing is still at work when it rejects. */
export async function allEnded(work: readonly Promise<unknown>[]): Promise<void> {
  for (const outcome of await Promise.allSettled(work)) if (outcome.status === "rejected") throw outcome.reason;
}

/** Puts files and their names on the disk. */
export class Syncer {
  #failure: Error | undefined;

  /** Makes a new file. When this resolves, its bytes and its name in `directory` outlast a loss of power. */
  async create(directory: string, path: string, bytes: Uint8Array): Promise<void> {
    const file = await open(path, "wx");
    const fill = async () => {
      for (let offset = 0; offset < bytes.length;) {
        offset += (await file.write(bytes, offset, bytes.length - offset, offset)).bytesWritten;
      }
      await file.datasync();
    };
    await allEnded([fill().finally(() => file.close()), this.directory(directory)]);
  }

  /** Makes the names in a directory outlast a loss of power, if it still exists. */
  async directory(path: string): Promise<void> {
    if (this.#failure) throw this.#failure;
    // Windows cannot sync a directory.
    const directory = process.platform === "win32" ? undefined : await unless(["ENOENT"], open(path, "r"));
    try {
      await directory?.sync();
    } catch (cause) {
      // The kernel reports a failed write once, and later syncs succeed although the names are not on the disk.
      if (codeOf(cause) !== "EIO") throw cause;
      throw this.#failure = new Error(`the disk failed to sync ${path} (EIO): mend it, and restart`, { cause });
    } finally {
      await directory?.close();
    }
  }
}

/**
 * One block in a storage: a snapshot in slices, the segments since, and a head that names the snapshot and the term.
 *
 * A writer appends by creating the next slot of its term, which is one write. Whoever takes over first creates that slot
 * itself, as a fence, and then replaces the head. So the old writer's next segment finds its slot taken, and its next
 * snapshot finds the head changed. Whatever else it may still write has a name that no load will look for.
 */
import { MusterError } from "../base/errors.ts";
import { encodeHead, encodeSlot, FIRST_HEAD, HEAD_NAME, type LogHead, type LogName, slotName } from "./log_format.ts";
import { LogMovedError, type LogPiece, LogReader } from "./log_reader.ts";
import { LogRecords } from "./log_records.ts";
import { LogWriter } from "./log_writer.ts";
import type { Storage } from "./storage.ts";
import { type StorageLimits, timedStorage } from "./timed.ts";

export type { LogName, LogPiece, LogWriter };

const MOST_ATTEMPTS = 16;

/** Its methods reject with `storage-failed`, which is worth another try, or with `storage-invalid`, which is not. */
export class StoredLog {
  readonly #records: LogRecords;

  /** Without `limits`, calls wait for as long as the storage does, and its errors pass as they are. */
  constructor(storage: Storage, block: LogName, limits?: StorageLimits) {
    this.#records = new LogRecords(limits ? timedStorage(storage, limits) : storage, block);
  }

  /** The header of the newest snapshot or segment, or `undefined` if there is none. */
  peek(): Promise<Uint8Array | undefined> {
    return this.#untilStill(async (reader) => reader.head && (await reader.end(reader.head)).header);
  }

  /** Yields all that was stored when it was called, and perhaps more. Only a load that ends has been checked. */
  async *load(): AsyncGenerator<LogPiece> {
    yield* (await this.#untilStill((reader) => Promise.resolve(reader))).pieces();
  }

  /**
   * Deposes every earlier writer. `accept` is asked about the newest header first, and again whenever that may have
   * changed. If it refuses, the result is `undefined`.
   */
  takeOver(): Promise<LogWriter>;
  takeOver(accept?: (header: Uint8Array | undefined) => boolean): Promise<LogWriter | undefined>;
  takeOver(accept: (header: Uint8Array | undefined) => boolean = () => true): Promise<LogWriter | undefined> {
    return this.#untilStill(async (reader) => {
      const { head, revision } = reader;
      if (!head) return accept(undefined) ? await this.#begin(FIRST_HEAD, revision) : undefined;
      const end = await reader.end(head);
      if (!accept(end.header)) return undefined;
      if (!end.fenced) {
        await this.#write(slotName(head.term, end.slot), encodeSlot({ type: "fence" }), end.tornRevision);
      }
      // If the head is still the same, nothing near the end has been cleaned up, and so the fence is at the true end.
      return await this.#begin({ ...head, term: head.term + 1, length: end.slot, header: end.header }, revision);
    });
  }

  async #begin(head: LogHead, revision: string | undefined): Promise<LogWriter> {
    // A rival would write the very same head, so finding it there proves nothing.
    return new LogWriter(this.#records, head, await this.#write(HEAD_NAME, encodeHead(head), revision));
  }

  async #write(name: string, parts: Uint8Array[], revision: string | undefined): Promise<string> {
    const written = await this.#records.write(name, this.#records.encode(name, parts), revision);
    if (written === undefined) throw new LogMovedError(this.#records.label);
    return written;
  }

  async #untilStill<T>(work: (reader: LogReader) => Promise<T>): Promise<T> {
    for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
      try {
        return await work(await LogReader.open(this.#records));
      } catch (error) {
        if (!(error instanceof LogMovedError)) throw error;
      }
    }
    throw new MusterError(
      "storage-failed",
      `Another member keeps writing ${this.#records.label} to storage: check that only one group uses it`,
    );
  }
}

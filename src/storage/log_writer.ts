import { MusterError } from "../base/errors.ts";
import { invariant } from "../base/invariant.ts";
import { Semaphore } from "../base/semaphore.ts";
import { superseded } from "./log_cleanup.ts";
import {
  checkHeader,
  encodeHead,
  encodeSlot,
  HEAD_NAME,
  type LogBase,
  type LogHead,
  sliceName,
  slotName,
} from "./log_format.ts";
import type { LogRecords } from "./log_records.ts";

const DELETES_AT_ONCE = 2;

/** A write that must be stored before any later one. It is safe to run again after a failure. */
interface OwedWrite {
  /** Resolves with false if the writer has been deposed. */
  run(): Promise<boolean>;
  /** A segment's payload, by which its retry is known. */
  readonly payload?: Uint8Array;
  failed?: boolean;
}

/**
 * The writer of one term. Its methods reject with `excluded` once it has been deposed. After any other failure, a write
 * stays owed, and the next call finishes it first.
 */
export class LogWriter {
  /** The newest header that was stored when this writer took over. */
  readonly header: Uint8Array | undefined;
  readonly #records: LogRecords;
  readonly #owed: OwedWrite[] = [];
  readonly #turn = new Semaphore(1);
  /** The snapshots that are being written, or whose head may yet land. */
  readonly #undecided = new Set<number>();
  #head: LogHead;
  #revision: string;
  #nextSlot: number;
  #newestHeader: Uint8Array | undefined;
  #snapshots = 0;
  #replacing = false;
  #deposed = false;
  #appendedBytes = 0;
  #supersededBytes = 0;

  constructor(records: LogRecords, head: LogHead, revision: string) {
    this.#records = records;
    this.#head = head;
    this.#revision = revision;
    this.#nextSlot = head.length;
    this.header = this.#newestHeader = head.header;
  }

  /** How many segments follow the snapshot, and fences, which cost a load as much. */
  get segments(): number {
    const { term, base } = this.#head;
    return this.#nextSlot - base.firstSlot + term - base.term;
  }

  /** The size of those among them that this writer appended. */
  get segmentBytes(): number {
    return this.#appendedBytes - this.#supersededBytes;
  }

  get snapshotBytes(): number {
    return this.#head.base.bytes;
  }

  /** Stores a segment with one write. To retry after a failure, pass the same `payload` object. */
  async append(header: Uint8Array, payload: Uint8Array): Promise<void> {
    const retried = this.#owed.find((write) => write.failed && write.payload === payload);
    if (retried) return await this.#finish(retried);
    checkHeader(header);
    const name = slotName(this.#head.term, this.#nextSlot);
    const record = this.#records.encode(name, encodeSlot({ type: "segment", header, payload }));
    this.#nextSlot++;
    this.#newestHeader = header;
    this.#appendedBytes += record.length;
    await this.#owe({ payload, run: async () => await this.#records.put(name, record) !== undefined });
  }

  /**
   * Stores a snapshot that supersedes all that was appended before this call. What is appended meanwhile follows the
   * snapshot, or the older segments if the snapshot never takes effect.
   */
  async replace(header: Uint8Array, slices: Iterable<Uint8Array> | AsyncIterable<Uint8Array>): Promise<void> {
    invariant(!this.#replacing, "a log takes one snapshot at a time");
    checkHeader(header);
    const base = {
      term: this.#head.term,
      number: ++this.#snapshots,
      firstSlot: this.#nextSlot,
      header,
      slices: 0,
      bytes: 0,
    };
    const supersededBytes = this.#appendedBytes;
    this.#undecided.add(base.number);
    this.#replacing = true;
    try {
      for await (const slice of slices) {
        const name = sliceName(base.term, base.number, base.slices++);
        this.#deposed ||= await this.#records.put(name, this.#records.encode(name, [slice])) === undefined;
        if (this.#deposed) throw this.#deposition();
        base.bytes += slice.length;
      }
    } catch (error) {
      this.#undecided.delete(base.number);
      throw error;
    } finally {
      this.#replacing = false;
    }
    if (this.#nextSlot === base.firstSlot) this.#newestHeader = header;
    await this.#oweHead(base, () => {
      this.#undecided.delete(base.number);
      this.#supersededBytes = supersededBytes;
    });
  }

  /** Records how long the log is, so that the loss of its last segment is known as damage and not as a torn write. */
  async close(): Promise<void> {
    if (this.#owed.length > 0 || this.#nextSlot > this.#head.length) await this.#oweHead();
  }

  /** Deletes what is superseded. It may run beside anything else, and a failure leaves only garbage. */
  async cleanUp(): Promise<void> {
    const [head, begun, undecided] = [this.#head, this.#snapshots, new Set(this.#undecided)];
    const revisions = await this.#records.list();
    const names = superseded(revisions.keys(), head, (snapshot) => snapshot > begun || undecided.has(snapshot));
    const deleteNext = async () => {
      for (let name; (name = names.pop()) !== undefined;) await this.#records.delete(name, revisions.get(name)!);
    };
    const outcomes = await Promise.allSettled(Array.from({ length: DELETES_AT_ONCE }, deleteNext));
    for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
  }

  #oweHead(base?: LogBase, stored?: () => void): Promise<void> {
    const [length, header] = [this.#nextSlot, this.#newestHeader];
    return this.#owe({
      run: async () => {
        const head = { term: this.#head.term, length, header, base: base ?? this.#head.base };
        const record = this.#records.encode(HEAD_NAME, encodeHead(head));
        const revision = await this.#records.put(HEAD_NAME, record, this.#revision);
        if (revision === undefined) return false;
        this.#head = head;
        this.#revision = revision;
        stored?.();
        return true;
      },
    });
  }

  #owe(write: OwedWrite): Promise<void> {
    if (this.#deposed) return Promise.reject(this.#deposition());
    this.#owed.push(write);
    return this.#finish(write);
  }

  #finish(write: OwedWrite): Promise<void> {
    write.failed = false;
    return this.#turn.run(async () => {
      try {
        while (this.#owed.includes(write)) {
          this.#deposed ||= !await this.#owed[0].run();
          if (this.#deposed) throw this.#deposition();
          this.#owed.shift();
        }
      } catch (error) {
        write.failed = true;
        throw error;
      }
    });
  }

  #deposition(): MusterError {
    const message = `Another member has taken over writing ${this.#records.label} to storage`;
    return new MusterError("excluded", message, { delivered: "maybe" });
  }
}

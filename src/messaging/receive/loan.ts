/**
 * A parcel that is read where the protocol keeps it, in the pool. Decoded objects share no memory with it, so it is copied
 * only once some of its bytes would reach code that may keep or change them.
 */
import { copyBytes } from "../../base/bytes.ts";
import type { FramePool } from "../../base/frame_pool.ts";
import { Encoding } from "../../wire/message.ts";
import type { ParcelReader } from "../../wire/parcel.ts";
import type { MessageType, ScopeRegistry } from "../scopes/registry.ts";
import type { Subscription } from "../scopes/subscription.ts";

export class Loan {
  readonly #pool: FramePool;
  readonly #reader: ParcelReader;
  readonly #bytes: Uint8Array;
  #copied = false;
  /** Whether a handler has been given a view on the pool. */
  #borrowed = false;

  /** Takes over one hold on the reader's bytes. */
  constructor(pool: FramePool, reader: ParcelReader) {
    this.#pool = pool;
    this.#reader = reader;
    this.#bytes = reader.bytes;
  }

  /** From the current record on, the reader gives views that may be kept. */
  copy(): void {
    if (!this.#copied) this.#reader.moveTo(this.#pool.copyOut(this.#bytes));
    this.#copied = true;
  }

  /** Makes the current message safe to decode, and to offer to those who consume its type. */
  prepare({ format, each, batch }: MessageType, { streams, taps }: ScopeRegistry): void {
    const { encoding } = this.#reader;
    if (this.#copied || encoding === Encoding.msgpack) return;
    // A schema or a codec is the user's code too, and its errors may quote their input.
    const raw = encoding === Encoding.bytes && format.takesAnyBytes;
    if (raw && streams.length + taps.length === 0 && allBorrow(each) && allBorrow(batch)) this.#borrowed = true;
    else this.copy();
  }

  /** Makes a batch safe for a handler that subscribed while it was gathered. */
  prepareBatch(messages: { data: unknown }[], subscriptions: readonly Subscription[]): void {
    if (!this.#borrowed || allBorrow(subscriptions)) return;
    for (const message of messages) if (message.data instanceof Uint8Array) message.data = copyBytes(message.data);
  }

  /** Keeps what was borrowed for handlers that outlast the dispatch, until the result is called. */
  extend(): (() => void) | undefined {
    if (!this.#borrowed) return undefined;
    this.#pool.retain(this.#bytes);
    return () => this.#pool.release(this.#bytes);
  }

  end(): void {
    this.#pool.release(this.#bytes);
  }
}

function allBorrow(subscriptions: readonly Subscription[]): boolean {
  for (let i = 0; i < subscriptions.length; i++) if (!subscriptions[i].borrows) return false;
  return true;
}

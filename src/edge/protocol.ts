/** What a gateway and its clients say to each other. Browsers load this file, so it does without zod. */
import { MusterError } from "../base/errors.ts";
import { Queue } from "../base/queue.ts";
import { MAX_VALUE_BYTES } from "../codec/codec.ts";
import { msgpack } from "../codec/msgpack.ts";

export const VALUE_TYPE = "application/vnd.msgpack";
export const STREAM_TYPE = "application/vnd.muster.frames";
/** Both are below the 10 s after which `Bun.serve` cuts a quiet request. */
export const KEEP_ALIVE_MS = 5000;
export const DEFAULT_TIMEOUT_MS = 8000;
export const LONGEST_TIMEOUT_MS = 60_000;
/** How many frames of one subscription a socket carries before the client has to ask for more. */
export const SOCKET_WINDOW = 4;
const LENGTH_BYTES = 4;

export type Action = "send" | "call" | "subscribe";

/**
 * Of the messages that have been passed in one stream of a sender: the highest number, how many they are, and when the
 * last came. A stream in which none can overtake needs no count, and has 0.
 */
export type Mark = readonly [sender: string, highest: number, count: number, at: number];

/** A place in a journal. Gateways interleave senders differently, so it is a place for each sender. */
export interface JournalCursor {
  readonly lineage: string;
  /** The journal's time at this place. */
  readonly at: number;
  readonly marks: readonly Mark[];
}

/** One step of a subscription. */
export interface StreamFrame {
  /** Only in the first frame, whose `marks` are all that there are. Later ones list those that changed. */
  readonly lineage?: string;
  readonly at: number;
  readonly marks: readonly Mark[];
  /** Each is encoded apart, so that the gateway encodes a message once for all clients. */
  readonly events: readonly Uint8Array[];
  /** The stream ends here as planned, and the client should resume at once. */
  readonly renew?: boolean;
}

/** A part of an answer on a socket. The first has the `status`. */
export interface SocketAnswer {
  readonly id: number;
  readonly status?: number;
  readonly headers?: Record<string, string>;
  readonly body?: Uint8Array;
  readonly end?: boolean;
}

/** Gives a value back if it has the right shape. */
export type Parse<T> = (value: unknown) => T | undefined;

export const parseFrame: Parse<StreamFrame> = (value) => {
  const { lineage = "", at, marks, events } = Object(value) as Record<string, unknown>;
  const isMark = (mark: unknown) =>
    Array.isArray(mark) && mark.length === 4 && mark.every((item, i) => typeof item === (i ? "number" : "string"));
  const fits = typeof lineage === "string" && typeof at === "number" && Array.isArray(marks) && marks.every(isMark) &&
    Array.isArray(events) && events.every((event) => event instanceof Uint8Array);
  return fits ? value as StreamFrame : undefined;
};

/** The event that says that messages may have been missed. */
export function encodeGap(reason: string): Uint8Array {
  return msgpack.encode({ kind: "gap", reason });
}

/** A value in MessagePack, after its length. */
export function encodeDelimited(value: unknown): Uint8Array {
  const packed = msgpack.encode(value);
  const bytes = new Uint8Array(LENGTH_BYTES + packed.length);
  for (let i = 0; i < LENGTH_BYTES; i++) bytes[i] = packed.length >>> 8 * (LENGTH_BYTES - 1 - i);
  bytes.set(packed, LENGTH_BYTES);
  return bytes;
}

/** Reads what {@link encodeDelimited} wrote, in chunks of any size. It allocates only for bytes that have come. */
export class DelimitedReader {
  readonly #read: () => Promise<{ readonly value?: Uint8Array }>;
  readonly #chunks = new Queue<Uint8Array>();
  /** How much of the first chunk has been taken. */
  #offset = 0;
  #heldBytes = 0;

  /** `read` gives no value at the end. */
  constructor(read: () => Promise<{ readonly value?: Uint8Array }>) {
    this.#read = read;
  }

  /** The next value, or `undefined` at the end. Throws a `MusterError` for one that is malformed or cut short. */
  async next<T>(parse: Parse<T>): Promise<T | undefined> {
    const prefix = await this.#take(LENGTH_BYTES);
    if (!prefix && this.#heldBytes === 0) return undefined;
    const length = prefix ? prefix.reduce((sum, byte) => 256 * sum + byte) : Infinity;
    const bytes = length <= MAX_VALUE_BYTES && await this.#take(length);
    const result = bytes && parse(msgpack.decode(bytes));
    if (result) return result;
    throw new MusterError("protocol", "The stream is malformed, or broke off within a frame");
  }

  async #take(length: number): Promise<Uint8Array | undefined> {
    while (this.#heldBytes < length) {
      const { value } = await this.#read();
      if (!value) return undefined;
      this.#chunks.push(value);
      this.#heldBytes += value.length;
    }
    const bytes = new Uint8Array(length);
    for (let filled = 0; filled < length;) {
      const chunk = this.#chunks.peek()!;
      const part = chunk.subarray(this.#offset, this.#offset + length - filled);
      bytes.set(part, filled);
      filled += part.length;
      this.#offset += part.length;
      if (this.#offset < chunk.length) continue;
      this.#chunks.shift();
      this.#offset = 0;
    }
    this.#heldBytes -= length;
    return bytes;
  }
}

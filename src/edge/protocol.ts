/** What a gateway and its clients say to each other. */
import { z } from "zod";
import { MusterError } from "../base/errors.ts";
import { Queue } from "../base/queue.ts";
import { MAX_VALUE_BYTES } from "../codec/codec.ts";
import { readUint, writeUint } from "../wire/frame.ts";
import { msgpack } from "../codec/msgpack.ts";

export const VALUE_TYPE = "application/vnd.msgpack";
export const STREAM_TYPE = "application/vnd.muster.frames";
/** Both are below the 10 s after which `Bun.serve` cuts a quiet request. */
export const KEEP_ALIVE_MS = 5000;
export const DEFAULT_TIMEOUT_MS = 8000;
export const LONGEST_TIMEOUT_MS = 60_000;
const LENGTH_BYTES = 4;

/** Of one sender's messages that have been passed: the highest number, how many they are, and when the last came. */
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

const id = z.string().max(64);
export const markSchema: z.ZodType<Mark> = z.tuple([id, z.number(), z.number(), z.number()]);
const place = { at: z.number(), marks: z.array(markSchema) };
export const cursorSchema: z.ZodType<JournalCursor> = z.object({ lineage: id, ...place });
export const frameSchema: z.ZodType<StreamFrame> = z.object({
  lineage: id.optional(),
  ...place,
  events: z.array(z.instanceof(Uint8Array)),
  renew: z.boolean().optional(),
});

/** The event that says that messages may have been missed. */
export function encodeGap(reason: string): Uint8Array {
  return msgpack.encode({ kind: "gap", reason });
}

/** A value in MessagePack, after its length. */
export function encodeDelimited(value: unknown): Uint8Array {
  const packed = msgpack.encode(value);
  const bytes = new Uint8Array(LENGTH_BYTES + packed.length);
  writeUint(bytes, 0, LENGTH_BYTES, packed.length);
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
  async next<T>(schema: z.ZodType<T>): Promise<T | undefined> {
    const prefix = await this.#take(LENGTH_BYTES);
    if (!prefix && this.#heldBytes === 0) return undefined;
    const length = prefix ? readUint(prefix, 0, LENGTH_BYTES) : Infinity;
    const bytes = length <= MAX_VALUE_BYTES && await this.#take(length);
    const result = bytes && schema.safeParse(msgpack.decode(bytes));
    if (result && result.success) return result.data;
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

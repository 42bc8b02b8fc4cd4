/**
 * Cuts a byte stream, in chunks of any size, into a handshake and frames. A frame inside one chunk is a view on it.
 * One that spans chunks is gathered in a buffer that grows with what has arrived, never with what a peer announces.
 */
import { MusterError } from "../base/errors.ts";
import {
  ACK,
  type ChirpFrame,
  DATA_LENGTH_AT,
  EMPTY,
  FLAGS_AT,
  type Handshake,
  HANDSHAKE_BYTES,
  HEADER_LENGTH_AT,
  IDENTITY_BYTES,
  NOOP,
  PREFIX_BYTES,
  SERIAL_AT,
  WANTS_ACK,
} from "./frame.ts";

export class FrameReader {
  readonly #maxMessageBytes: number;
  #chunk = EMPTY;
  #at = 0;
  /** The start of a unit that earlier chunks left unfinished. */
  #partial = EMPTY;
  #partialBytes = 0;

  constructor(maxMessageBytes: number) {
    this.#maxMessageBytes = maxMessageBytes;
  }

  /** The size of the buffer for the unfinished frame. */
  get heldBytes(): number {
    return this.#partial.length;
  }

  /** Takes the next chunk, once `handshake` or `frame` has run out of the last. */
  push(chunk: Uint8Array): void {
    this.#chunk = chunk;
    this.#at = 0;
  }

  /** Reads the handshake, or gives `undefined` if more bytes are needed. */
  handshake(): Handshake | undefined {
    if (!this.#gather(HANDSHAKE_BYTES)) return undefined;
    const bytes = this.#takePartial();
    return { port: bytes[0] << 8 | bytes[1], identity: bytes.slice(2, HANDSHAKE_BYTES) };
  }

  /** Reads a frame, or gives `undefined` if more bytes are needed. After it throws, the stream is of no further use. */
  frame(): ChirpFrame | undefined {
    const at = this.#at;
    const left = this.#chunk.length - at;
    if (this.#partialBytes === 0 && left >= PREFIX_BYTES) {
      const length = this.#measure(this.#chunk, at);
      if (length <= left) {
        this.#at += length;
        return cut(this.#chunk, at, length);
      }
    }
    if (!this.#gather(PREFIX_BYTES)) return undefined;
    const length = this.#measure(this.#partial, 0);
    return this.#gather(length) ? cut(this.#takePartial(), 0, length) : undefined;
  }

  /** Checks a frame's prefix, and gives the whole frame's length. */
  #measure(bytes: Uint8Array, at: number): number {
    const bodyBytes = readUint32(bytes, at + DATA_LENGTH_AT) + headerLength(bytes, at);
    const flags = bytes[at + FLAGS_AT];
    if ((flags & (ACK | NOOP)) !== 0 && (bodyBytes > 0 || (flags & WANTS_ACK) !== 0)) {
      throw new MusterError(
        "protocol",
        "it sent an ack or a no-op that has a body or wants an ack. Is it a chirp node?",
      );
    }
    if (bodyBytes > this.#maxMessageBytes) {
      const limit = `"maxMessageBytes" is ${this.#maxMessageBytes}`;
      throw new MusterError("too-large", `it announced a message of ${bodyBytes} bytes, and ${limit}`);
    }
    return PREFIX_BYTES + bodyBytes;
  }

  /** Moves bytes from the chunk until `wantedBytes` are gathered, and says whether they are. */
  #gather(wantedBytes: number): boolean {
    if (this.#partialBytes >= wantedBytes) return true;
    const count = Math.min(wantedBytes - this.#partialBytes, this.#chunk.length - this.#at);
    const totalBytes = this.#partialBytes + count;
    if (totalBytes > this.#partial.length) {
      const larger = new Uint8Array(Math.min(4 * totalBytes, wantedBytes));
      larger.set(this.#partial);
      this.#partial = larger;
    }
    if (count > 0) this.#partial.set(this.#chunk.subarray(this.#at, this.#at += count), this.#partialBytes);
    this.#partialBytes = totalBytes;
    if (totalBytes === wantedBytes) return true;
    this.push(EMPTY);
    return false;
  }

  #takePartial(): Uint8Array {
    const bytes = this.#partial;
    this.#partial = EMPTY;
    this.#partialBytes = 0;
    return bytes;
  }
}

function cut(bytes: Uint8Array, at: number, length: number): ChirpFrame {
  const headerAt = at + PREFIX_BYTES;
  const dataAt = headerAt + headerLength(bytes, at);
  const end = at + length;
  return {
    identity: bytes.subarray(at, at + IDENTITY_BYTES),
    serial: readUint32(bytes, at + SERIAL_AT),
    flags: bytes[at + FLAGS_AT],
    header: dataAt === headerAt ? EMPTY : bytes.subarray(headerAt, dataAt),
    data: end === dataAt ? EMPTY : bytes.subarray(dataAt, end),
  };
}

function headerLength(bytes: Uint8Array, at: number): number {
  return bytes[at + HEADER_LENGTH_AT] << 8 | bytes[at + HEADER_LENGTH_AT + 1];
}

function readUint32(bytes: Uint8Array, at: number): number {
  return (bytes[at] << 24 | bytes[at + 1] << 16 | bytes[at + 2] << 8 | bytes[at + 3]) >>> 0;
}

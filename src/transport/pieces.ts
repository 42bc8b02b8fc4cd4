/**
 * Frames that outgrow a datagram travel in pieces. The body of a `piece` frame:
 *
 *     0  hash of the whole frame   8  its length   12  bytes in each piece but the last   14  index   16  data
 *
 * Pieces are matched by hash and not by transmission, so those that survive of several retransmissions add up.
 */
import {
  allocateFrame,
  FRAME_HEADER_BYTES,
  FrameKind,
  MAX_FRAME_BYTES,
  type Origin,
  readUint,
  writeUint,
} from "../wire/frame.ts";
import { readHex } from "../base/hex.ts";
import type { DropReason } from "./diagnosis.ts";

const LENGTH_AT = FRAME_HEADER_BYTES + 8;
const STRIDE_AT = LENGTH_AT + 4;
const INDEX_AT = STRIDE_AT + 2;
const DATA_AT = INDEX_AT + 2;
/** Keeps the index within two bytes, and the bookkeeping for a piece smaller than the piece. */
const MIN_STRIDE_BYTES = 128;
/** The most frames that may be half assembled. One more drops the stalest. */
export const MAX_PARTIAL_FRAMES = 256;
/** What their pieces may take together. */
export const MAX_PARTIAL_BYTES: number = 16 * 1024 * 1024;
const STALE_SWEEPS = 10;

/** Cuts `frame` into `piece` frames of at most `limitBytes`. */
export function splitFrame(frame: Uint8Array, origin: Origin, limitBytes: number): Uint8Array[] {
  const stride = limitBytes - DATA_AT;
  const hash = hashOf(frame);
  return Array.from({ length: Math.ceil(frame.length / stride) }, (_, index) => {
    const data = frame.subarray(index * stride, (index + 1) * stride);
    const piece = allocateFrame(FrameKind.piece, origin, DATA_AT - FRAME_HEADER_BYTES + data.length);
    piece.set(hash, FRAME_HEADER_BYTES);
    writeUint(piece, LENGTH_AT, 4, frame.length);
    writeUint(piece, STRIDE_AT, 2, stride);
    writeUint(piece, INDEX_AT, 2, index);
    piece.set(data, DATA_AT);
    return piece;
  });
}

interface PartialFrame {
  readonly pieces: Map<number, Uint8Array>;
  heldBytes: number;
  sweeps: number;
}

/** Puts pieces together again. It holds only what has arrived, never a claimed length. */
export class Reassembly {
  /** The one that was added to longest ago comes first. */
  readonly #partials = new Map<string, PartialFrame>();
  #heldBytes = 0;

  /** The bytes of all half-assembled frames. */
  get heldBytes(): number {
    return this.#heldBytes;
  }

  /** Takes a `piece` frame, and returns the bytes that it completes, if any. */
  add(piece: Uint8Array, dropped: (reason: DropReason) => void): Uint8Array | undefined {
    if (piece.length <= DATA_AT) return void dropped("malformed");
    const length = readUint(piece, LENGTH_AT, 4);
    const stride = readUint(piece, STRIDE_AT, 2);
    const index = readUint(piece, INDEX_AT, 2);
    const dataBytes = piece.length - DATA_AT;
    if (length > MAX_FRAME_BYTES) return void dropped("oversized");
    if (stride < MIN_STRIDE_BYTES || dataBytes !== Math.min(stride, length - index * stride)) {
      return void dropped("malformed");
    }

    // Sender, hash, length and stride.
    const key = readHex(piece, 16, INDEX_AT - 16);
    const partial = this.#partials.get(key) ?? { pieces: new Map<number, Uint8Array>(), heldBytes: 0, sweeps: 0 };
    this.#remove(key);
    if (!partial.pieces.has(index)) partial.heldBytes += dataBytes;
    // A copy, because a view would pin the whole datagram.
    partial.pieces.set(index, new Uint8Array(piece.subarray(DATA_AT)));
    partial.sweeps = 0;

    if (partial.heldBytes === length) {
      const frame = new Uint8Array(length);
      for (const [index, data] of partial.pieces) frame.set(data, index * stride);
      return readHex(hashOf(frame)) === readHex(piece, FRAME_HEADER_BYTES, 8) ? frame : void dropped("malformed");
    }
    this.#partials.set(key, partial);
    this.#heldBytes += partial.heldBytes;
    for (const stalest of this.#partials.keys()) {
      if (this.#partials.size <= MAX_PARTIAL_FRAMES && this.#heldBytes <= MAX_PARTIAL_BYTES) break;
      this.#remove(stalest);
      dropped("reassembly-full");
    }
  }

  /** Forgets the frames that no piece has come for lately. */
  sweep(): void {
    for (const [key, partial] of this.#partials) if (++partial.sweeps > STALE_SWEEPS) this.#remove(key);
  }

  #remove(key: string): void {
    this.#heldBytes -= this.#partials.get(key)?.heldBytes ?? 0;
    this.#partials.delete(key);
  }
}

/** Two multiplicative 32-bit lanes. It tells one sender's frames apart; it does not protect them. */
function hashOf(bytes: Uint8Array): Uint8Array {
  let high = 0x811c9dc5;
  let low = bytes.length;
  for (let i = 0; i < bytes.length; i++) {
    high = Math.imul(high ^ bytes[i], 0x01000193);
    low = Math.imul((low << 13 | low >>> 19) + bytes[i], 0x9e3779b1);
  }
  const hash = new Uint8Array(8);
  writeUint(hash, 0, 4, high >>> 0);
  writeUint(hash, 4, 4, low >>> 0);
  return hash;
}

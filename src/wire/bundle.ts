/**
 * A bundle is the unit that is numbered, acknowledged and repaired. It carries a parcel of messages, or a slice of one.
 *
 *     0  header length   1  flags   2  mode   3  epoch   15  number   21  stable   [27  session   39  addressee]
 */
import type { Memory } from "../base/bytes.ts";
import { readId, writeHex } from "../base/hex.ts";
import { type Ballot, BALLOT_BYTES } from "./ballot.ts";
import { allocateFrame, FRAME_HEADER_BYTES, FrameKind, type Origin, readUint, writeUint } from "./frame.ts";

/** How a bundle's content is delivered. `order` marks the sequencer's records, which only the protocol reads. */
export const Mode = { fifo: 0, total: 1, unordered: 2, unreliable: 3, order: 4 } as const;
export type Mode = typeof Mode[keyof typeof Mode];

export const BundleFlag = {
  unicast: 1,
  /** The sender's window is filling, so the acknowledgement should not wait. */
  ackNow: 2,
  /** The parcel began in an earlier bundle. */
  continued: 4,
  /** The parcel goes on in a later bundle. */
  more: 8,
} as const;

const MULTICAST_HEADER_BYTES = 27;
const UNICAST_HEADER_BYTES = 47;

/** The most that a bundle's frame adds to its content. */
export const BUNDLE_OVERHEAD_BYTES: number = FRAME_HEADER_BYTES + UNICAST_HEADER_BYTES;

/** Names one direction of a unicast stream. */
export interface Addressee {
  /** The epoch in which the two members last came together. */
  readonly session: Ballot;
  readonly id: string;
}

export interface BundleHeader {
  readonly flags: number;
  readonly mode: Mode;
  /** The sender's epoch when it numbered the bundle. */
  readonly epoch: Ballot;
  readonly number: number;
  /** Every receiver has acknowledged the stream up to this number. */
  readonly stable: number;
  readonly to: Addressee | undefined;
}

export interface Bundle extends BundleHeader {
  readonly content: Uint8Array;
  /** The whole frame, which any holder can pass on unchanged as a repair. */
  readonly frame: Uint8Array;
}

/** The frame holds a copy of `content`, so a change to the one leaves the other as it was. */
export function encodeBundle(origin: Origin, header: BundleHeader, content: Uint8Array, memory?: Memory): Bundle {
  const bundle = writeHeaders(origin, header, content, memory);
  bundle.frame.set(content, bundle.frame.length - content.length);
  return bundle;
}

/** Writes the headers in front of `content`, where its buffer must have `BUNDLE_OVERHEAD_BYTES` to spare. */
export function encodeBundleInPlace(origin: Origin, header: BundleHeader, content: Uint8Array): Bundle {
  const end = content.byteOffset + content.length;
  return writeHeaders(origin, header, content, {
    take: (length) => new Uint8Array(content.buffer, end - length, length),
  });
}

function writeHeaders(origin: Origin, header: BundleHeader, content: Uint8Array, memory: Memory | undefined): Bundle {
  const { flags, mode, epoch, number, stable, to } = header;
  const headerBytes = to ? UNICAST_HEADER_BYTES : MULTICAST_HEADER_BYTES;
  const frame = allocateFrame(FrameKind.bundle, origin, headerBytes + content.length, memory);
  const at = FRAME_HEADER_BYTES;
  frame[at] = headerBytes;
  frame[at + 1] = to ? flags | BundleFlag.unicast : flags;
  frame[at + 2] = mode;
  writeHex(frame, at + 3, epoch);
  writeUint(frame, at + 15, 6, number);
  writeUint(frame, at + 21, 6, stable);
  if (to) {
    writeHex(frame, at + 27, to.session);
    writeHex(frame, at + 39, to.id);
  }
  return { flags, mode, epoch, number, stable, to, content, frame };
}

/** Reads a frame of kind `bundle`. Gives `undefined` for one that is malformed. */
export function decodeBundle(frame: Uint8Array): Bundle | undefined {
  const at = FRAME_HEADER_BYTES;
  if (frame.length < at + MULTICAST_HEADER_BYTES) return undefined;
  const headerBytes = frame[at];
  const flags = frame[at + 1];
  const mode = frame[at + 2];
  const unicast = (flags & BundleFlag.unicast) !== 0;
  const shortest = unicast ? UNICAST_HEADER_BYTES : MULTICAST_HEADER_BYTES;
  if (headerBytes < shortest || at + headerBytes > frame.length || mode > Mode.order) return undefined;
  return {
    flags,
    mode: mode as Mode,
    epoch: readId(frame, at + 3, BALLOT_BYTES),
    number: readUint(frame, at + 15, 6),
    stable: readUint(frame, at + 21, 6),
    to: unicast ? { session: readId(frame, at + 27, BALLOT_BYTES), id: readId(frame, at + 39, 8) } : undefined,
    content: frame.subarray(at + headerBytes),
    frame,
  };
}

/**
 * The envelope of everything that members exchange. A TCP stream and a UDP datagram are both a run of frames.
 *
 *     0  magic "MU"   2  version   3  kind   4  length of the whole frame   8  cluster tag   16  sender   24  body
 *
 * A frame names no destination, so one encoding serves every receiver.
 */
import { type Memory, Slab } from "../base/bytes.ts";
import { readId, writeHex } from "../base/hex.ts";

/** The first two bytes of every frame. */
export const MAGIC = 0x4d55;
/** Rises only with a change that older members could not ignore. */
export const WIRE_VERSION = 1;
/** Where a frame's body starts. */
export const FRAME_HEADER_BYTES = 24;
/** No frame is longer, header included. */
export const MAX_FRAME_BYTES: number = 4 * 1024 * 1024;

/** What a frame's body holds. A receiver skips kinds that it does not know. Kinds from 16 up belong to transports. */
export const FrameKind = {
  control: 1,
  bundle: 2,
  piece: 16,
  sealed: 17,
  greeting: 18,
  announcement: 19,
  lonely: 20,
} as const;

/** Who a frame is from. Both fields are 16 hexadecimal digits. */
export interface Origin {
  readonly clusterTag: string;
  readonly sender: string;
}

/** A decoded envelope. `body` is a view on the frame's bytes. */
export interface Frame extends Origin {
  readonly kind: number;
  readonly body: Uint8Array;
}

/** Reads a big-endian unsigned integer of up to six bytes. */
export function readUint(bytes: Uint8Array, offset: number, length: number): number {
  let value = 0;
  for (let i = offset; i < offset + length; i++) value = value * 256 + bytes[i];
  return value;
}

/** Writes a big-endian unsigned integer of up to six bytes. */
export function writeUint(bytes: Uint8Array, offset: number, length: number, value: number): void {
  const high = value / 0x1_0000_0000;
  for (let i = 0; i < length; i++) bytes[offset + length - 1 - i] = i < 4 ? value >>> 8 * i : high >>> 8 * (i - 4);
}

/** The tag that keeps clusters apart: 64-bit FNV-1a of the name's UTF-8. It separates; it does not protect. */
export function clusterTagOf(name: string): string {
  let hash = 0xcbf29ce484222325n;
  for (const byte of new TextEncoder().encode(name)) hash = BigInt.asUintN(64, (hash ^ BigInt(byte)) * 0x100000001b3n);
  return hash.toString(16).padStart(16, "0");
}

const frames = /* @__PURE__ */ new Slab();

/** A frame with its header written and `bodyBytes` left to fill, from `FRAME_HEADER_BYTES` on. */
export function allocateFrame(kind: number, origin: Origin, bodyBytes: number, memory: Memory = frames): Uint8Array {
  const frame = memory.take(FRAME_HEADER_BYTES + bodyBytes);
  writeUint(frame, 0, 2, MAGIC);
  frame[2] = WIRE_VERSION;
  frame[3] = kind;
  writeUint(frame, 4, 4, frame.length);
  writeHex(frame, 8, origin.clusterTag);
  writeHex(frame, 16, origin.sender);
  return frame;
}

export function kindOf(frame: Uint8Array): number {
  return frame[3];
}

export function senderOf(frame: Uint8Array): string {
  return readId(frame, 16, 8);
}

/** Reads the envelope of one whole frame, as `FrameDecoder` yields it. */
export function readFrame(frame: Uint8Array): Frame {
  return {
    kind: kindOf(frame),
    clusterTag: readId(frame, 8, 8),
    sender: senderOf(frame),
    body: frame.subarray(FRAME_HEADER_BYTES),
  };
}

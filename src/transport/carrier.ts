/**
 * A transport is a stack: TCP or UDP at the bottom, then sealing if there is a secret, then splitting over UDP. Frames
 * go down through `Carrier`s and come up through `Receiver`s.
 */
import type { Adapter, Endpoint } from "../base/adapter.ts";
import type { Presence } from "../base/address.ts";
import { concatBytes } from "../base/bytes.ts";
import type { FramePool } from "../base/frame_pool.ts";
import type { Fail } from "../base/guard.ts";
import type { Origin } from "../wire/frame.ts";
import { writeHex } from "../base/hex.ts";
import type { Diagnosis } from "./diagnosis.ts";
import type { Names } from "./names.ts";

/** The most addresses, and the most accepted connections, that a transport keeps state for. */
export const MAX_PEERS = 4096;

/** One level of the stack. Its members mean what those of `Transport` do. */
export interface Carrier {
  /** It may fall, when the system turns out to send only shorter datagrams. */
  readonly frameBytes: number;
  /** `shared` says that the frame does no harm at members outside `to`, so that IP multicast may carry it. */
  send(to: readonly string[], frame: Uint8Array, shared?: boolean): void;
  flush(): void;
  queuedBytes(): number;
  close(): Promise<void>;
}

/** The lowest level, which owns the port. */
export interface BoundCarrier extends Carrier {
  readonly port: number;
  /** Only where there are connections. */
  redial?(address: string, lateMs: number): void;
}

/** What a frame shows of its sender: a member, one of another cluster or under another secret, or nothing yet. */
export type SenderKind = "member" | "foreign" | "unknown";

/** What a level reports to the one above it. */
export interface FrameReceiver {
  /** `from` serves only to explain a drop. */
  frame(frame: Uint8Array, from: Endpoint): SenderKind;
  broken(address: string): void;
  refused(address: string): void;
}

/** What all levels share. */
export interface CarrierContext {
  readonly adapter: Adapter;
  readonly origin: Origin;
  readonly diagnosis: Diagnosis;
  readonly names: Names;
  readonly pool?: FramePool;
  /** Reports what has been seen of `address`, short of an answer. */
  readonly sense: (address: string, presence: Presence) => void;
  /** Takes the rejection of a promise that nobody awaits. The adapter's callbacks are guarded already. */
  readonly fail: Fail;
}

/** Makes a test of whether the bytes at an offset spell `hex`, which costs no string for each frame. */
export function hexMatcher(hex: string): (bytes: Uint8Array, offset: number) => boolean {
  const expected = new Uint8Array(hex.length / 2);
  writeHex(expected, 0, hex);
  return (bytes, offset) => {
    for (let i = 0; i < expected.length; i++) if (bytes[offset + i] !== expected[i]) return false;
    return true;
  };
}

/** Hands `write` the frames in order, joined into runs of at most `limitBytes`. A frame on its own is not copied. */
export function joinFrames(frames: readonly Uint8Array[], limitBytes: number, write: (run: Uint8Array) => void): void {
  for (let start = 0, end = 1; start < frames.length; start = end++) {
    let length = frames[start].length;
    while (end < frames.length && length + frames[end].length <= limitBytes) length += frames[end++].length;
    write(end === start + 1 ? frames[start] : concatBytes(frames.slice(start, end)));
  }
}

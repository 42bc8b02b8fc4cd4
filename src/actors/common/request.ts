/**
 * The input of a user's method as it travels: written by hand, since every call passes here. It is also the caller's copy,
 * for the case that the call must be sent again.
 *
 *     version (4)  flags (1)  key length (1)  origin length (1)  key  origin  input
 */
import type { Memory } from "../../base/bytes.ts";
import { MusterError } from "../../base/errors.ts";
import { readUtf16, readUtf8 } from "../../codec/msgpack_text.ts";
import { Encoding } from "../../wire/message.ts";

const HEADER_BYTES = 7;
/** The flags are the input's encoding, and this bit if the key is in UTF-16 because it is not ASCII. */
const WIDE = 4;

/** A call to an actor. */
export interface ActorRequest {
  readonly key: string;
  /** That of the caller's table. */
  readonly version: number;
  /** The id of the turn that calls, in ASCII, or empty. */
  readonly origin: string;
  readonly encoding: Encoding;
  readonly payload: Uint8Array;
}

/** Leaves the version to `setVersion`. */
export function encodeRequest(
  key: string,
  origin: string,
  encoding: Encoding,
  payload: Uint8Array,
  memory: Memory,
): Uint8Array {
  let bits = 0;
  for (let i = 0; i < key.length; i++) bits |= key.charCodeAt(i);
  const isWide = bits > 0x7f;
  const bytes = memory.take(HEADER_BYTES + (isWide ? 2 : 1) * key.length + origin.length + payload.length);
  bytes[4] = encoding | (isWide ? WIDE : 0);
  bytes[5] = key.length;
  bytes[6] = origin.length;
  let at = HEADER_BYTES;
  for (let i = 0; i < key.length; i++) {
    if (isWide) bytes[at++] = key.charCodeAt(i) >> 8;
    bytes[at++] = key.charCodeAt(i);
  }
  for (let i = 0; i < origin.length; i++) bytes[at++] = origin.charCodeAt(i);
  if (payload.length > 16) bytes.set(payload, at);
  else for (let i = 0; i < payload.length; i++) bytes[at + i] = payload[i];
  return bytes;
}

export function setVersion(request: Uint8Array, version: number): void {
  request[0] = version >>> 24;
  request[1] = version >>> 16;
  request[2] = version >>> 8;
  request[3] = version;
}

export function decodeRequest(bytes: unknown): ActorRequest {
  if (bytes instanceof Uint8Array && bytes.length > HEADER_BYTES) {
    const isWide = (bytes[4] & WIDE) > 0;
    const encoding = (bytes[4] & ~WIDE) as Encoding;
    const keyBytes = (isWide ? 2 : 1) * bytes[5];
    const inputAt = HEADER_BYTES + keyBytes + bytes[6];
    if (keyBytes > 0 && inputAt <= bytes.length && encoding < Encoding.layered) {
      return {
        key: (isWide ? readUtf16 : readUtf8)(bytes, HEADER_BYTES, keyBytes),
        version: (bytes[0] << 24 | bytes[1] << 16 | bytes[2] << 8 | bytes[3]) >>> 0,
        origin: bytes[6] === 0 ? "" : readUtf8(bytes, HEADER_BYTES + keyBytes, bytes[6]),
        encoding,
        payload: bytes.subarray(inputAt),
      };
    }
  }
  throw new MusterError("invalid-data", "The request is not an actor's: call it through Actors");
}

/**
 * libchirp's wire format, all big-endian. Each side opens with a handshake: its public port (2 bytes) and its identity
 * (16). A frame is an identity (16), a serial (4), the data's length (4), the header's length (2) and flags (1),
 * followed by the header and the data.
 */

export const IDENTITY_BYTES = 16;
export const HANDSHAKE_BYTES = 18;
export const PREFIX_BYTES = 27;
export const MAX_HEADER_BYTES = 0xffff;

export const SERIAL_AT = 16;
export const DATA_LENGTH_AT = 20;
export const HEADER_LENGTH_AT = 24;
export const FLAGS_AT = 26;

export const WANTS_ACK = 1;
export const ACK = 2;
export const NOOP = 4;

export const EMPTY: Uint8Array = new Uint8Array(0);

/** Who is at the other end of a connection. */
export interface Handshake {
  readonly port: number;
  readonly identity: Uint8Array;
}

/** The parts of a frame that its sender chooses. */
export interface Body {
  readonly identity: Uint8Array;
  readonly header: Uint8Array;
  readonly data: Uint8Array;
}

/** A message, an ack or a no-op. */
export interface ChirpFrame extends Body {
  readonly serial: number;
  readonly flags: number;
}

/** The bytes of a handshake. */
export function encodeHandshake({ port, identity }: Handshake): Uint8Array {
  return Uint8Array.of(port >>> 8, port, ...identity);
}

/** The bytes that a frame takes on the wire. */
export function frameBytes({ header, data }: Body): number {
  return PREFIX_BYTES + header.length + data.length;
}

/** Writes a frame into `target`, which has room for it at `at`. */
export function writeFrame(target: Uint8Array, at: number, body: Body, serial: number, flags: number): void {
  const { header, data } = body;
  target.set(body.identity, at);
  writeUint32(target, at + SERIAL_AT, serial);
  writeUint32(target, at + DATA_LENGTH_AT, data.length);
  target[at + HEADER_LENGTH_AT] = header.length >>> 8;
  target[at + HEADER_LENGTH_AT + 1] = header.length;
  target[at + FLAGS_AT] = flags;
  if (header.length > 0) target.set(header, at + PREFIX_BYTES);
  if (data.length > 0) target.set(data, at + PREFIX_BYTES + header.length);
}

function writeUint32(target: Uint8Array, at: number, value: number): void {
  target[at] = value >>> 24;
  target[at + 1] = value >>> 16;
  target[at + 2] = value >>> 8;
  target[at + 3] = value;
}

/** Whether two identities are the same. */
export function sameIdentity(a: Uint8Array, b: Uint8Array): boolean {
  for (let index = 0; index < IDENTITY_BYTES; index++) if (a[index] !== b[index]) return false;
  return true;
}

/**
 * Orders two serials from one peer: negative if `a` came first, positive if `b` did, and 0 if they are equal. Serials
 * wrap at 2^32, so this holds for any two that are less than 2^31 apart.
 */
export function compareSerials(a: number, b: number): number {
  return (a - b) | 0;
}

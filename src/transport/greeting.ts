/**
 * What a `greeting` frame holds once it is opened. Later bytes are ignored.
 *
 *     0  step   1  addressee   9  challenge   19  echo   29  address   then  1 if keys are renewed
 */
import { ADDRESS_FIELD_BYTES, readAddressField, writeAddressField } from "../wire/address_field.ts";
import { readUint, writeUint } from "../wire/frame.ts";
import { readHex, writeHex } from "../base/hex.ts";

const ADDRESSEE_AT = 1;
const CHALLENGE_AT = 9;
const ECHO_AT = 19;
const ADDRESS_AT = 29;
const RENEWS_AT = ADDRESS_AT + ADDRESS_FIELD_BYTES;

/** The addressee of a greeting to an address where no member is known. */
export const NOBODY = "0000000000000000";

/** With its maker's id, which is random and new, a challenge is a value that no earlier traffic can hold. */
export interface Challenge {
  /** Which of the maker's routes it went out on, or 0. */
  readonly ticket: number;
  /** The maker's age in whole milliseconds. */
  readonly ageMs: number;
}

/** The echo of a first step, and the challenge of a last. */
export const NO_CHALLENGE: Challenge = { ticket: 0, ageMs: 0 };

/** One step of the handshake. */
export interface Greeting {
  /** 1 challenges, 2 echoes and challenges back, 3 echoes. */
  readonly step: number;
  /** In step 1 the member that the sender has verified at this address. Later, the maker of the echoed challenge. */
  readonly addressee: string;
  readonly challenge: Challenge;
  readonly echo: Challenge;
  /** The address that the sender advertises. */
  readonly address: string;
  /** Step 1 offers to renew keys, and the later steps agree. An older member leaves the byte out, and so do answers to it. */
  readonly renews: boolean;
}

/** Writes a greeting. All steps of one handshake have the same length. */
export function encodeGreeting(greeting: Greeting): Uint8Array {
  const bytes = new Uint8Array(greeting.renews ? RENEWS_AT + 1 : RENEWS_AT);
  if (greeting.renews) bytes[RENEWS_AT] = 1;
  bytes[0] = greeting.step;
  writeHex(bytes, ADDRESSEE_AT, greeting.addressee);
  writeChallenge(bytes, CHALLENGE_AT, greeting.challenge);
  writeChallenge(bytes, ECHO_AT, greeting.echo);
  writeAddressField(bytes, ADDRESS_AT, greeting.address);
  return bytes;
}

/** Reads a greeting, or gives `undefined`. */
export function decodeGreeting(bytes: Uint8Array): Greeting | undefined {
  const address = readAddressField(bytes, ADDRESS_AT);
  if (address === undefined || bytes[0] < 1 || bytes[0] > 3) return undefined;
  return {
    step: bytes[0],
    addressee: readHex(bytes, ADDRESSEE_AT, 8),
    challenge: readChallenge(bytes, CHALLENGE_AT),
    echo: readChallenge(bytes, ECHO_AT),
    address,
    renews: bytes[RENEWS_AT] === 1,
  };
}

function writeChallenge(bytes: Uint8Array, offset: number, { ticket, ageMs }: Challenge): void {
  writeUint(bytes, offset, 4, ticket);
  writeUint(bytes, offset + 4, 6, ageMs);
}

function readChallenge(bytes: Uint8Array, offset: number): Challenge {
  return { ticket: readUint(bytes, offset, 4), ageMs: readUint(bytes, offset + 4, 6) };
}

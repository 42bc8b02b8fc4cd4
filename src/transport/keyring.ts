/**
 * The cryptography of `secret`. Each incarnation of a member draws one random key and seals all that it sends with
 * AES-256-GCM under that key or one renewed from it, its frame counter being the nonce. After the frame header, both layouts are:
 *
 *     0  counter   6  count   8  preamble   then  ciphertext and tag, with all before it as associated data
 *
 * The preamble of a `sealed` frame is its audience: four bytes of the id of each of `count` receivers. That of a
 * `greeting` or `announcement` is a salt and `count` copies of the sender's key, each wrapped under what HKDF derives
 * from the salt and one secret. So two members that share any one secret can talk, and yet data is sealed only once.
 */
import type { Adapter, Ciphers } from "../base/adapter.ts";
import { MusterError } from "../base/errors.ts";
import {
  allocateFrame,
  FRAME_HEADER_BYTES,
  FrameKind,
  kindOf,
  type Origin,
  readUint,
  writeUint,
} from "../wire/frame.ts";
import type { Job } from "./in_order.ts";
import { GENERATION_BYTES, GENERATION_FRAMES, RenewedKeys } from "./renewed_keys.ts";

/** The shortest secret, in characters: 128 bits in hexadecimal. */
export const MIN_SECRET_LENGTH = 32;
/** The most secrets at once. Each forged greeting costs the receiver one derivation for each. */
export const MAX_SECRETS = 4;
/** What each receiver adds to a sealed frame. */
export const RECEIVER_BYTES = 4;

const COUNTER_BYTES = 6;
const COUNT_AT = FRAME_HEADER_BYTES + COUNTER_BYTES;
const PREAMBLE_AT = COUNT_AT + 2;
const KEY_BYTES = 32;
const TAG_BYTES = 16;
const SALT_BYTES = 16;
const WRAP_BYTES = KEY_BYTES + TAG_BYTES;
const NONCE_BYTES = 12;
/** A wrapping key seals one value, once, so its nonce can be fixed. */
const WRAP_NONCE = new Uint8Array(NONCE_BYTES);
const WRAP_INFO = new TextEncoder().encode("muster key wrap 1");

/** What sealing adds to a frame, beside its audience. */
export const SEAL_BYTES: number = PREAMBLE_AT + TAG_BYTES;

/** Another member's key, and which of this member's secrets unwrapped it. */
export interface PeerKey {
  readonly key: Uint8Array;
  readonly secretIndex: number;
}

/** Checks the `secret` option and returns it as a list. Throws a `TypeError` or `RangeError` that never quotes it. */
export function checkSecrets(secret: string | readonly string[]): readonly string[] {
  const secrets = typeof secret === "string" ? [secret] : secret;
  const remedy = "make one with: openssl rand -base64 32";
  if (!Array.isArray(secrets) || secrets.some((each) => typeof each !== "string")) {
    throw new TypeError(`"secret" is a string or a list of strings; ${remedy}`);
  }
  if (secrets.length === 0 || secrets.length > MAX_SECRETS) {
    throw new RangeError(`"secret" lists ${secrets.length} secrets: give from 1 to ${MAX_SECRETS}`);
  }
  // One member reads its secret from a file that ends in a newline, and another from its environment.
  const trimmed = secrets.map((each) => each.trim());
  if (trimmed.some((each) => each.length < MIN_SECRET_LENGTH)) {
    throw new RangeError(`"secret" is too short, at under ${MIN_SECRET_LENGTH} characters; ${remedy}`);
  }
  return trimmed;
}

/** The counter that a sealed frame, greeting or announcement claims. */
export function counterOf(frame: Uint8Array): number {
  return readUint(frame, FRAME_HEADER_BYTES, COUNTER_BYTES);
}

/** The four bytes that stand for a member in an audience. */
export function receiverTagOf(memberId: string): number {
  return parseInt(memberId.slice(0, 2 * RECEIVER_BYTES), 16);
}

/** Whether a `sealed` frame claims to be for this receiver. */
export function isInAudience(frame: Uint8Array, receiverTag: number): boolean {
  const end = Math.min(ciphertextAt(frame), frame.length);
  for (let at = PREAMBLE_AT; at < end; at += RECEIVER_BYTES) {
    if (readUint(frame, at, RECEIVER_BYTES) === receiverTag) return true;
  }
  return false;
}

/** This incarnation's key and counter, and the secrets that let others learn the key. */
export class Keyring {
  readonly #ciphers: Ciphers;
  readonly #origin: Origin;
  readonly #secrets: readonly Uint8Array[];
  readonly #key: Uint8Array;
  readonly #salt: Uint8Array;
  readonly #wraps: readonly Uint8Array[];
  readonly #nonce = new Uint8Array(NONCE_BYTES);
  readonly #renewed: RenewedKeys;
  readonly #generationBytes: number;
  #counter = 0;
  /** Since the counter last skipped. */
  #sealedBytes = 0;

  /** Draws a new key. */
  constructor(
    adapter: Adapter,
    origin: Origin,
    secret: string | readonly string[],
    generationBytes: number = GENERATION_BYTES,
  ) {
    this.#secrets = checkSecrets(secret).map((each) => new TextEncoder().encode(each));
    if (!adapter.ciphers) {
      throw new MusterError("unsupported", `The ${adapter.name} adapter has no ciphers, so it cannot use "secret"`);
    }
    this.#ciphers = adapter.ciphers;
    this.#origin = origin;
    this.#key = adapter.randomBytes(KEY_BYTES);
    this.#renewed = this.renewalsOf(this.#key);
    this.#generationBytes = generationBytes;
    this.#salt = adapter.randomBytes(SALT_BYTES);
    const owner = ownerOf(allocateFrame(FrameKind.greeting, origin, 0));
    this.#wraps = this.#secrets.map((each) =>
      this.#ciphers.seal(this.#wrappingKey(each, this.#salt), WRAP_NONCE, this.#key, owner)
    );
  }

  /** Seals `plain` for receivers that already hold this member's key. `renews` says that they follow its renewals. */
  seal(plain: Uint8Array, audience: readonly number[], renews = true): Uint8Array {
    const frame = this.#allocateFor(audience, plain);
    return this.#encrypt(frame, plain, this.#keyFor(frame, renews));
  }

  /** Starts to `seal` in the background, if that is the faster way. */
  startSealing(plain: Uint8Array, audience: readonly number[], renews = true): Job<Uint8Array> | undefined {
    const { bulk } = this.#ciphers;
    if (!bulk || plain.length < bulk.fromBytes) return undefined;
    const frame = this.#allocateFor(audience, plain);
    const at = ciphertextAt(frame);
    const key = this.#keyFor(frame, renews);
    const sealing = bulk.seal(key, this.#nonceOf(frame).slice(), plain, frame.subarray(0, at));
    // Both ways write the same bytes, so the nonce still stands for one ciphertext.
    return {
      result: sealing.then((sealed) => (frame.set(sealed, at), frame)),
      redo: () => this.#encrypt(frame, plain, key),
    };
  }

  /** Seals `plain` together with this member's key, wrapped under one secret or, by default, under each. */
  sealWithKey(kind: number, plain: Uint8Array, secretIndex?: number): Uint8Array {
    const wraps = secretIndex === undefined ? this.#wraps : [this.#wraps[secretIndex]];
    const frame = this.#allocate(kind, wraps.length, SALT_BYTES + wraps.length * WRAP_BYTES, plain);
    frame.set(this.#salt, PREAMBLE_AT);
    wraps.forEach((wrap, i) => frame.set(wrap, PREAMBLE_AT + SALT_BYTES + i * WRAP_BYTES));
    return this.#encrypt(frame, plain, this.#key);
  }

  /** The sender's key from a greeting or announcement, if it shares a secret with this member. */
  unwrap(frame: Uint8Array): PeerKey | undefined {
    const end = ciphertextAt(frame);
    if (end > frame.length || readUint(frame, COUNT_AT, 2) > MAX_SECRETS) return undefined;
    const salt = frame.subarray(PREAMBLE_AT, PREAMBLE_AT + SALT_BYTES);
    for (const [secretIndex, secret] of this.#secrets.entries()) {
      const wrappingKey = this.#wrappingKey(secret, salt);
      for (let at = PREAMBLE_AT + SALT_BYTES; at < end; at += WRAP_BYTES) {
        const key = this.#ciphers.open(wrappingKey, WRAP_NONCE, frame.subarray(at, at + WRAP_BYTES), ownerOf(frame));
        if (key) return { key: new Uint8Array(key), secretIndex };
      }
    }
  }

  /** What a frame of either layout holds, if it is authentic under `key`. It may still be a replay. */
  open(frame: Uint8Array, key: Uint8Array): Uint8Array | undefined {
    const at = ciphertextAt(frame);
    if (at + TAG_BYTES > frame.length) return undefined;
    return this.#ciphers.open(key, this.#nonceOf(frame), frame.subarray(at), frame.subarray(0, at));
  }

  /** Starts to `open` in the background, if that is the faster way. */
  startOpening(frame: Uint8Array, key: Uint8Array): Job<Uint8Array | undefined> | undefined {
    const { bulk } = this.#ciphers;
    if (!bulk) return undefined;
    const at = ciphertextAt(frame);
    if (frame.length - at < bulk.fromBytes + TAG_BYTES) return undefined;
    const result = bulk.open(key, this.#nonceOf(frame).slice(), frame.subarray(at), frame.subarray(0, at));
    return { result, redo: () => this.open(frame, key) };
  }

  /** The keys that follow from a member's first. */
  renewalsOf(key: Uint8Array): RenewedKeys {
    return new RenewedKeys(this.#ciphers, key);
  }

  #keyFor(frame: Uint8Array, renews: boolean): Uint8Array {
    return renews ? this.#renewed.keyFor(counterOf(frame)) : this.#key;
  }

  #allocateFor(audience: readonly number[], plain: Uint8Array): Uint8Array {
    if ((this.#sealedBytes += plain.length) > this.#generationBytes) {
      this.#sealedBytes = plain.length;
      this.#counter = (Math.floor(this.#counter / GENERATION_FRAMES) + 1) * GENERATION_FRAMES;
    }
    const frame = this.#allocate(FrameKind.sealed, audience.length, audience.length * RECEIVER_BYTES, plain);
    audience.forEach((tag, i) => writeUint(frame, PREAMBLE_AT + i * RECEIVER_BYTES, RECEIVER_BYTES, tag));
    return frame;
  }

  #allocate(kind: number, count: number, preambleBytes: number, plain: Uint8Array): Uint8Array {
    const frame = allocateFrame(kind, this.#origin, SEAL_BYTES - FRAME_HEADER_BYTES + preambleBytes + plain.length);
    // At a million frames or a gigabyte a second this takes years. A nonce that came round again would give the key away.
    if (++this.#counter >= 2 ** (8 * COUNTER_BYTES)) throw new MusterError("internal", "Out of nonces: connect again");
    writeUint(frame, FRAME_HEADER_BYTES, COUNTER_BYTES, this.#counter);
    writeUint(frame, COUNT_AT, 2, count);
    return frame;
  }

  #encrypt(frame: Uint8Array, plain: Uint8Array, key: Uint8Array): Uint8Array {
    const at = ciphertextAt(frame);
    const place = frame.subarray(at);
    const sealed = this.#ciphers.seal(key, this.#nonceOf(frame), plain, frame.subarray(0, at), place);
    if (sealed !== place) place.set(sealed);
    return frame;
  }

  #nonceOf(frame: Uint8Array): Uint8Array {
    this.#nonce.set(frame.subarray(FRAME_HEADER_BYTES, COUNT_AT), NONCE_BYTES - COUNTER_BYTES);
    return this.#nonce;
  }

  #wrappingKey(secret: Uint8Array, salt: Uint8Array): Uint8Array {
    return this.#ciphers.hkdf(secret, salt, WRAP_INFO, KEY_BYTES);
  }
}

/** The cluster tag and sender, to which a wrapped key is bound. */
function ownerOf(frame: Uint8Array): Uint8Array {
  return frame.subarray(8, FRAME_HEADER_BYTES);
}

function ciphertextAt(frame: Uint8Array): number {
  const count = frame.length < PREAMBLE_AT ? 0 : readUint(frame, COUNT_AT, 2);
  return PREAMBLE_AT + (kindOf(frame) === FrameKind.sealed ? count * RECEIVER_BYTES : SALT_BYTES + count * WRAP_BYTES);
}

/**
 * AES-GCM grows weaker with the data that one key has sealed: TLS 1.3 stops at about 360 GiB. So a member's frame
 * counters fall into generations, each with a key of its own that HKDF derives from the first. A receiver reads the
 * generation from the counter, so a renewal takes no message, and no loss or reordering can upset it.
 */
import type { Ciphers } from "../base/adapter.ts";
import { writeUint } from "../wire/frame.ts";

/** The counters in one generation. */
export const GENERATION_FRAMES: number = 2 ** 22;
/** After sealing this much, a sender skips to the first counter of the next generation. */
export const GENERATION_BYTES: number = 2 ** 33;

const INFO = new TextEncoder().encode("muster key renewal 1");

/** The keys of one member. */
export class RenewedKeys {
  readonly #ciphers: Ciphers;
  readonly #first: Uint8Array;
  #last: { readonly generation: number; readonly key: Uint8Array };

  /** `first` is the key that greetings carry, and that of generation 0. */
  constructor(ciphers: Ciphers, first: Uint8Array) {
    this.#ciphers = ciphers;
    this.#first = first;
    this.#last = { generation: 0, key: first };
  }

  /** The key of the sealed frame with this counter. */
  keyFor(counter: number): Uint8Array {
    const generation = Math.floor(counter / GENERATION_FRAMES);
    if (generation === 0) return this.#first;
    if (generation !== this.#last.generation) {
      const salt = new Uint8Array(4);
      writeUint(salt, 0, salt.length, generation);
      this.#last = { generation, key: this.#ciphers.hkdf(this.#first, salt, INFO, this.#first.length) };
    }
    return this.#last.key;
  }
}

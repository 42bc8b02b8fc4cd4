import type { Adapter } from "../base/adapter.ts";
import { EMPTY, IDENTITY_BYTES } from "./frame.ts";

const POOL_BYTES = 1024 * IDENTITY_BYTES;

/** Random identities, drawn in bulk because a call for each would cost more than sending the message. */
export class Identities {
  readonly #adapter: Adapter;
  #pool = EMPTY;
  #at = 0;

  constructor(adapter: Adapter) {
    this.#adapter = adapter;
  }

  next(): Uint8Array {
    if (this.#at === this.#pool.length) {
      this.#pool = this.#adapter.randomBytes(POOL_BYTES);
      this.#at = 0;
    }
    return this.#pool.subarray(this.#at, this.#at += IDENTITY_BYTES);
  }
}

/** The parts, one after another, in a new array. */
export function concatBytes(parts: readonly Uint8Array[]): Uint8Array {
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  let offset = 0;
  for (const part of parts) {
    whole.set(part, offset);
    offset += part.length;
  }
  return whole;
}

/** A source of arrays that is cheaper than allocating each. */
export interface Memory {
  take(length: number): Uint8Array;
}

/** Like `slice`, which takes longer on Bun. The constructor does not fill the new array with zeros first. */
export function copyBytes(bytes: Uint8Array, memory?: Memory): Uint8Array {
  if (!memory) return new Uint8Array(bytes);
  const copy = memory.take(bytes.length);
  copy.set(bytes);
  return copy;
}

const SLAB_BYTES = 16 * 1024;
const LONGEST_CUT_BYTES = 2048;

/**
 * Cuts small arrays from one buffer, because a buffer of their own costs them up to two microseconds each. Not for bytes
 * that a handler is given: it might transfer the buffer to a worker.
 */
export class Slab implements Memory {
  #buffer = new ArrayBuffer(0);
  #usedBytes = SLAB_BYTES;

  /** Zeros that are never given out again. */
  take(length: number): Uint8Array {
    if (length > LONGEST_CUT_BYTES) return new Uint8Array(length);
    if (this.#usedBytes + length > SLAB_BYTES) {
      this.#buffer = new ArrayBuffer(SLAB_BYTES);
      this.#usedBytes = 0;
    }
    const bytes = new Uint8Array(this.#buffer, this.#usedBytes, length);
    this.#usedBytes += length;
    return bytes;
  }
}

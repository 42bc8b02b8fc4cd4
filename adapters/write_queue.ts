import { concatBytes } from "../src/base/bytes.ts";

/** Chunks that add up to no more than this leave in one write. */
const JOIN_BYTES = 64 * 1024;

/** Bytes that wait for a socket whose writes may be partial. */
export class WriteQueue {
  #chunks: Uint8Array[] = [];
  #head = 0;
  #bytes = 0;

  get bytes(): number {
    return this.#bytes;
  }

  push(chunk: Uint8Array): void {
    if (chunk.length === 0) return;
    this.#chunks.push(chunk);
    this.#bytes += chunk.length;
  }

  /** What to write next. The queue must not be empty. */
  peek(): Uint8Array {
    const chunks = this.#chunks;
    let end = this.#head + 1;
    let length = chunks[this.#head].length;
    while (end < chunks.length && length + chunks[end].length <= JOIN_BYTES) length += chunks[end++].length;
    if (end - this.#head > 1) {
      chunks[end - 1] = concatBytes(chunks.slice(this.#head, end));
      this.#head = end - 1;
    }
    return chunks[this.#head];
  }

  /** Drops the first `count` bytes of what `peek` returned. */
  consume(count: number): void {
    this.#bytes -= count;
    const chunk = this.#chunks[this.#head];
    if (count < chunk.length) {
      this.#chunks[this.#head] = chunk.subarray(count);
    } else if (++this.#head * 2 >= this.#chunks.length) {
      this.#chunks = this.#chunks.slice(this.#head);
      this.#head = 0;
    }
  }

  clear(): void {
    this.#chunks = [];
    this.#head = 0;
    this.#bytes = 0;
  }
}

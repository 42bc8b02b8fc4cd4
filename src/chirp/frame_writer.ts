import type { Connection } from "../base/adapter.ts";
import { type Body, EMPTY, frameBytes, writeFrame } from "./frame.ts";

/** Appends frames to one buffer, so that many leave in one write. Bytes that were written are never touched again. */
export class FrameWriter {
  readonly #connection: Connection;
  readonly #bufferBytes: number;
  #buffer = EMPTY;
  #start = 0;
  #end = 0;

  constructor(connection: Connection, bufferBytes: number) {
    this.#connection = connection;
    this.#bufferBytes = bufferBytes;
  }

  append(body: Body, serial: number, flags: number): void {
    const length = frameBytes(body);
    if (this.#end + length > this.#buffer.length) {
      this.flush();
      this.#buffer = new Uint8Array(Math.max(length, this.#bufferBytes));
      this.#start = this.#end = 0;
    }
    writeFrame(this.#buffer, this.#end, body, serial, flags);
    this.#end += length;
  }

  flush(): void {
    if (this.#start === this.#end) return;
    this.#connection.write(this.#buffer.subarray(this.#start, this.#end));
    this.#start = this.#end;
    if (this.#end < this.#buffer.length) return;
    // It may be one very large message.
    this.#buffer = EMPTY;
    this.#start = this.#end = 0;
  }
}

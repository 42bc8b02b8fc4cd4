import type { ConnectionHandlers } from "../src/base/adapter.ts";
import { copyBytes } from "../src/base/bytes.ts";
import { clock } from "./clock.ts";

/** The socket behind an {@link Inbox}. */
export interface Source {
  /** Starts or stops taking bytes from the kernel. */
  setReading(on: boolean): void;
  /** The peer has finished, and the handlers have heard all that it sent. */
  exhausted(): void;
}

/** Gives `handlers` a chunk that the next read overwrites. */
export function lend(handlers: ConnectionHandlers, chunk: Uint8Array): void {
  if (handlers.borrow) handlers.borrow(chunk);
  else handlers.data(copyBytes(chunk));
}

/**
 * The receiving side of a socket that pushes its events. A runtime may push before `start`, after `pause` or from
 * inside a call to it; the handlers hear each event in order, and only when they may.
 */
export class Inbox {
  readonly #source: Source;
  #handlers?: ConnectionHandlers;
  #held: Uint8Array[] = [];
  #paused = false;
  #reading = true;
  #ended = false;
  #closed = false;
  #error?: Error;

  constructor(source: Source) {
    this.#source = source;
  }

  start(handlers: ConnectionHandlers): void {
    this.#handlers = handlers;
    this.resume();
  }

  /** The socket is stopped only if something arrives meanwhile, so a short pause costs no system call. */
  pause(): void {
    this.#paused = true;
  }

  resume(): void {
    this.#paused = false;
    if (!this.#reading || this.#ended || this.#closed) clock.defer(() => this.#catchUp());
  }

  /** A `lent` chunk is overwritten by the next read. */
  handleData(chunk: Uint8Array, lent = false): void {
    if (this.#closed) return;
    const handlers = this.#handlers;
    if (this.#reading && !this.#paused && handlers) return lent ? lend(handlers, chunk) : handlers.data(chunk);
    this.#held.push(lent ? copyBytes(chunk) : chunk);
    this.#reading = false;
    this.#source.setReading(false);
  }

  handleDrain(): void {
    if (!this.#closed) this.#handlers?.drain?.();
  }

  handleEnd(): void {
    this.#ended = true;
    this.#catchUp();
  }

  /** Only the first close counts. It is reported after whatever is held. */
  handleClose(error?: Error): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#error = error;
    clock.defer(() => this.#catchUp());
  }

  /** Closes, and drops whatever is held. */
  discard(): void {
    this.#held = [];
    this.#closed = true;
    clock.defer(() => this.#catchUp());
  }

  #catchUp(): void {
    const handlers = this.#handlers;
    if (handlers === undefined) return;
    while (this.#held.length > 0) {
      if (this.#paused) return;
      handlers.data(this.#held.shift()!);
    }
    if (this.#closed) {
      this.#handlers = undefined;
      handlers.close(this.#error);
    } else if (this.#ended) {
      if (!this.#paused) this.#source.exhausted();
    } else if (!this.#reading) {
      this.#reading = true;
      this.#source.setReading(true);
    }
  }
}

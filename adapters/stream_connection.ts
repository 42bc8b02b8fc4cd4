import type { Socket } from "node:net";
import type { Connection, ConnectionHandlers, Endpoint } from "../src/adapter.ts";
import { plainBytes } from "./bytes.ts";
import { clock } from "./clock.ts";
import { peerEndpoint } from "./endpoint.ts";
import { connectionFailure } from "./failures.ts";

/** A connection over a socket of `node:net` or `node:tls`. */
export class StreamConnection implements Connection {
  readonly remote: Endpoint;
  readonly #socket: Socket;
  #handlers?: ConnectionHandlers;
  #error?: Error;
  #closed = false;
  #owesDrain = false;

  constructor(socket: Socket) {
    this.remote = peerEndpoint(socket.remoteAddress ?? "", socket.remotePort ?? 0);
    this.#socket = socket;
    socket.setNoDelay(true);
    socket.on("error", (cause) => {
      this.#error ??= connectionFailure(this.remote, cause);
      socket.destroy();
    });
    socket.once("close", () => {
      this.#closed = true;
      this.#handlers?.close(this.#error);
    });
  }

  get bufferedBytes(): number {
    return this.#socket.destroyed ? 0 : this.#socket.writableLength;
  }

  start(handlers: ConnectionHandlers): void {
    if (this.#closed) return clock.defer(() => handlers.close(this.#error));
    this.#handlers = handlers;
    this.#socket.on("data", (chunk) => {
      if (!this.#socket.destroyed) handlers.data(plainBytes(chunk));
    });
  }

  write(bytes: Uint8Array): void {
    if (!this.#socket.writable) return;
    this.#socket.write(bytes, this.#written);
    if (this.#socket.writableLength > 0) this.#owesDrain = true;
  }

  pause(): void {
    this.#socket.pause();
  }

  resume(): void {
    this.#socket.resume();
  }

  end(): void {
    if (this.#socket.writable) this.#socket.end();
  }

  destroy(): void {
    this.#socket.destroy();
  }

  /** The stream's own `drain` event comes only after its high-water mark was passed. */
  readonly #written = (error?: Error | null): void => {
    if (error || !this.#owesDrain || this.#socket.destroyed || this.#socket.writableLength > 0) return;
    this.#owesDrain = false;
    this.#handlers?.drain?.();
  };
}

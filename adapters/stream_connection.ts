import type { Socket } from "node:net";
import type { Connection, ConnectionHandlers, Endpoint } from "../src/base/adapter.ts";
import { plainBytes } from "./bytes.ts";
import { peerEndpoint } from "./endpoint.ts";
import { connectionFailure } from "./failures.ts";
import { Inbox } from "./inbox.ts";
import { readingIntoSharedBuffer } from "./shared_buffer.ts";

interface Internals {
  readonly _handle?: { readonly _nativeTcpHandle?: { readStart(): void; readStop(): void } };
}

function setReading(socket: Socket, on: boolean): void {
  // A paused TLS socket of Deno's goes on filling memory from the network, and misses the end of the stream. Only the
  // TCP handle beneath it, which the other runtimes do not have under this name, holds the peer back.
  const tcp = (socket as Internals)._handle?._nativeTcpHandle;
  if (tcp !== undefined) tcp[on ? "readStart" : "readStop"]();
  else socket[on ? "resume" : "pause"]();
}

/** A connection over a socket of `node:net` or `node:tls`. */
export class StreamConnection implements Connection {
  readonly remote: Endpoint;
  readonly #socket: Socket;
  readonly #inbox: Inbox;
  #owesDrain = false;

  /** With `lending`, chunks are read into a shared buffer. That is only for a plain socket which was just accepted. */
  constructor(socket: Socket, lending = false) {
    const inbox = new Inbox({ setReading: (on) => setReading(socket, on), exhausted: () => this.end() });
    this.remote = peerEndpoint(socket.remoteAddress ?? "", socket.remotePort ?? 0);
    if (lending) socket = readingIntoSharedBuffer(socket, (chunk) => inbox.handleData(chunk, true));
    this.#socket = socket;
    this.#inbox = inbox;
    socket.allowHalfOpen = true;
    socket.setNoDelay(true);
    socket.on("data", (chunk) => inbox.handleData(plainBytes(chunk)));
    socket.on("end", () => inbox.handleEnd());
    socket.on("close", () => inbox.handleClose());
    socket.on("error", (cause) => {
      inbox.handleClose(connectionFailure(this.remote, cause));
      socket.destroy();
    });
  }

  get bufferedBytes(): number {
    return this.#socket.destroyed ? 0 : this.#socket.writableLength;
  }

  start(handlers: ConnectionHandlers): void {
    this.#inbox.start(handlers);
  }

  write(bytes: Uint8Array): void {
    if (!this.#socket.writable) return;
    this.#socket.write(bytes, this.#written);
    if (this.#socket.writableLength > 0) this.#owesDrain = true;
  }

  pause(): void {
    this.#inbox.pause();
  }

  resume(): void {
    this.#inbox.resume();
  }

  end(): void {
    if (this.#socket.writable) this.#socket.end();
  }

  destroy(): void {
    this.#inbox.discard();
    this.#socket.destroy();
  }

  /** The stream's own `drain` event comes only after its high-water mark was passed. */
  readonly #written = (error?: Error | null): void => {
    if (error || !this.#owesDrain || this.#socket.writableLength > 0) return;
    this.#owesDrain = false;
    this.#inbox.handleDrain();
  };
}

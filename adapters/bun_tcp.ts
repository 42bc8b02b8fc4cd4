/** Accepts plain TCP through Bun's own API, which takes about two thirds of the time of its `node:net`. */
import type { Connection, ConnectionHandlers, Endpoint, Listener, ListenOptions } from "../src/adapter.ts";
import { clock, nextTurn } from "./clock.ts";
import { peerEndpoint } from "./endpoint.ts";
import { bindFailure, connectionFailure } from "./failures.ts";
import { WriteQueue } from "./write_queue.ts";

interface NativeSocket {
  data?: BunConnection;
  readonly remoteAddress?: string;
  readonly remotePort: number;
  /** The count that the kernel took, or -1 once closed. */
  write(bytes: Uint8Array): number;
  setNoDelay(on: boolean): void;
  pause(): void;
  resume(): void;
  shutdown(): void;
  close(): void;
}

declare const Bun: {
  listen(options: {
    hostname: string;
    port: number;
    exclusive: boolean;
    allowHalfOpen: boolean;
    ipv6Only?: boolean;
    socket: {
      binaryType: "uint8array";
      open(socket: NativeSocket): void;
      data(socket: NativeSocket, chunk: Uint8Array): void;
      drain(socket: NativeSocket): void;
      end(socket: NativeSocket): void;
      close(socket: NativeSocket, error?: Error): void;
    };
  }): { readonly port: number; stop(): void };
};

class BunConnection implements Connection {
  readonly remote: Endpoint;
  readonly #socket: NativeSocket;
  readonly #queue = new WriteQueue();
  /** Chunks that Bun delivered although reading was off: it empties a socket whose peer has closed. */
  #held: Uint8Array[] = [];
  #handlers?: ConnectionHandlers;
  #paused = false;
  #ending = false;
  #peerEnded = false;
  #closed = false;
  #reported = false;
  #error?: Error;

  constructor(socket: NativeSocket, remote: Endpoint) {
    this.remote = remote;
    this.#socket = socket;
    socket.setNoDelay(true);
  }

  get bufferedBytes(): number {
    return this.#queue.bytes;
  }

  start(handlers: ConnectionHandlers): void {
    this.#handlers = handlers;
    this.resume();
  }

  write(bytes: Uint8Array): void {
    if (this.#ending || this.#closed) return;
    const count = this.#queue.bytes > 0 ? 0 : this.#socket.write(bytes);
    if (count < bytes.length) this.#queue.push(count > 0 ? bytes.subarray(count) : bytes);
  }

  pause(): void {
    this.#paused = true;
    if (!this.#closed) this.#socket.pause();
  }

  resume(): void {
    this.#paused = false;
    if (!this.#closed) this.#socket.resume();
    if (this.#held.length > 0 || this.#peerEnded || this.#closed) clock.defer(() => this.#catchUp());
  }

  end(): void {
    if (this.#ending || this.#closed) return;
    this.#ending = true;
    if (this.#queue.bytes === 0) this.#finishWrites();
  }

  destroy(): void {
    this.#held = [];
    this.#close();
    clock.defer(() => this.#catchUp());
  }

  handleData(chunk: Uint8Array): void {
    if (this.#closed) return;
    if (this.#handlers !== undefined && !this.#paused && this.#held.length === 0) return this.#handlers.data(chunk);
    this.#held.push(chunk);
    this.#socket.pause();
  }

  handleDrain(): void {
    if (this.#queue.bytes === 0) return;
    while (this.#queue.bytes > 0) {
      const chunk = this.#queue.peek();
      const count = this.#socket.write(chunk);
      if (this.#closed || count <= 0) return;
      this.#queue.consume(count);
      if (count < chunk.length) return;
    }
    if (this.#ending) this.#finishWrites();
    this.#handlers?.drain?.();
  }

  handleEnd(): void {
    this.#peerEnded = true;
    this.#catchUp();
  }

  handleClose(cause?: Error): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#queue.clear();
    if (cause) this.#error = connectionFailure(this.remote, cause);
    // Bun may call this from inside `write` or `shutdown`.
    clock.defer(() => this.#catchUp());
  }

  /** Hands over what was held back, and only then the end of the stream. */
  #catchUp(): void {
    if (this.#handlers === undefined) return;
    while (this.#held.length > 0) {
      if (this.#paused) return;
      this.#handlers.data(this.#held.shift()!);
    }
    if (this.#closed) {
      if (this.#reported) return;
      this.#reported = true;
      this.#handlers.close(this.#error);
    } else if (this.#peerEnded) {
      this.#ending = true;
      if (this.#queue.bytes === 0) this.destroy();
    } else if (!this.#paused) {
      this.#socket.resume();
    }
  }

  #finishWrites(): void {
    // Bun's `end` would stop reading too, and lose the peer's reply.
    this.#socket.shutdown();
    if (this.#peerEnded) clock.defer(() => this.#catchUp());
  }

  #close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#queue.clear();
    this.#socket.close();
  }
}

/** Accepts plain connections. */
export function listenNative(options: ListenOptions, accept: (connection: Connection) => void): Promise<Listener> {
  try {
    const server = Bun.listen({
      hostname: options.host,
      port: options.port,
      exclusive: true,
      allowHalfOpen: true,
      ipv6Only: options.ipv6Only,
      socket: {
        binaryType: "uint8array",
        open(socket) {
          // A socket has no address when its peer has reset it already.
          if (!socket.remoteAddress) return socket.close();
          accept(socket.data = new BunConnection(socket, peerEndpoint(socket.remoteAddress, socket.remotePort)));
        },
        data: (socket, chunk) => socket.data?.handleData(chunk),
        drain: (socket) => socket.data?.handleDrain(),
        end: (socket) => socket.data?.handleEnd(),
        close: (socket, error) => socket.data?.handleClose(error),
      },
    });
    return Promise.resolve({
      port: server.port,
      close() {
        server.stop();
        return nextTurn();
      },
    });
  } catch (cause) {
    return Promise.reject(bindFailure(options, cause));
  }
}

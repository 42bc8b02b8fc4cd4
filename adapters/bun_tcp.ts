/** Accepts plain TCP through Bun's own API, which takes about two thirds of the time of its `node:net`. */
import type { Connection, ConnectionHandlers, Endpoint, Listener, ListenOptions } from "../src/base/adapter.ts";
import { nextTurn } from "./clock.ts";
import { peerEndpoint } from "./endpoint.ts";
import { bindFailure, connectionFailure } from "./failures.ts";
import { Inbox } from "./inbox.ts";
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
  readonly inbox: Inbox;
  readonly #socket: NativeSocket;
  readonly #queue = new WriteQueue();
  #ending = false;
  #exhausted = false;
  #closed = false;

  constructor(socket: NativeSocket, remote: Endpoint) {
    this.remote = remote;
    this.#socket = socket;
    this.inbox = new Inbox({
      setReading: (on) => on ? socket.resume() : socket.pause(),
      exhausted: () => {
        this.#exhausted = this.#ending = true;
        this.#finish();
      },
    });
    socket.setNoDelay(true);
  }

  get bufferedBytes(): number {
    return this.#queue.bytes;
  }

  start(handlers: ConnectionHandlers): void {
    this.inbox.start(handlers);
  }

  write(bytes: Uint8Array): void {
    if (this.#ending || this.#closed) return;
    const count = this.#queue.bytes > 0 ? 0 : this.#socket.write(bytes);
    if (count < bytes.length && !this.#closed) this.#queue.push(count > 0 ? bytes.subarray(count) : bytes);
  }

  pause(): void {
    this.inbox.pause();
  }

  resume(): void {
    this.inbox.resume();
  }

  end(): void {
    if (this.#ending) return;
    this.#ending = true;
    this.#finish();
  }

  destroy(): void {
    this.inbox.discard();
    this.#socket.close();
    this.handleClose();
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
    if (this.#ending) this.#finish();
    this.inbox.handleDrain();
  }

  handleClose(cause?: Error): void {
    this.#closed = true;
    this.#queue.clear();
    this.inbox.handleClose(cause ? connectionFailure(this.remote, cause) : undefined);
  }

  #finish(): void {
    if (this.#closed || this.#queue.bytes > 0) return;
    if (this.#exhausted) this.#socket.close();
    // Bun's `end` would stop reading too, and lose the peer's reply.
    else this.#socket.shutdown();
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
        data: (socket, chunk) => socket.data?.inbox.handleData(chunk),
        drain: (socket) => socket.data?.handleDrain(),
        end: (socket) => socket.data?.inbox.handleEnd(),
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

/** Plain TCP through Deno's own API, which moves large writes about three times as fast as its `node:net`. */
import type {
  Connection,
  ConnectionHandlers,
  DialOptions,
  Endpoint,
  Listener,
  ListenOptions,
} from "../src/base/adapter.ts";
import { clock } from "./clock.ts";
import { peerEndpoint } from "./endpoint.ts";
import { bindFailure, connectionFailure, dialAborted, dialFailure } from "./failures.ts";
import { lend } from "./inbox.ts";
import { WriteQueue } from "./write_queue.ts";

interface NativeConnection {
  readonly remoteAddr: { hostname: string; port: number };
  read(into: Uint8Array): Promise<number | null>;
  write(bytes: Uint8Array): Promise<number>;
  setNoDelay(on: boolean): void;
  closeWrite(): Promise<void>;
  close(): void;
}

interface NativeListener {
  readonly addr: { port: number };
  accept(): Promise<NativeConnection>;
  close(): void;
}

declare const Deno: {
  listen(options: { hostname: string; port: number; tcpBacklog?: number }): NativeListener;
  connect(options: { hostname: string; port: number; signal?: AbortSignal }): Promise<NativeConnection>;
};

/** A read buffer starts small, so that a quiet connection costs little, and doubles each time a read fills it. */
const MIN_READ_BYTES = 4 * 1024;
const MAX_READ_BYTES = 256 * 1024;
const ACCEPT_RETRY_MS = 20;

class DenoConnection implements Connection {
  readonly remote: Endpoint;
  readonly #socket: NativeConnection;
  readonly #queue = new WriteQueue();
  #handlers?: ConnectionHandlers;
  #paused = false;
  #resumed?: () => void;
  #writing = false;
  #ending = false;
  #writesDone = false;
  #readsDone = false;
  #closed = false;

  constructor(socket: NativeConnection) {
    this.remote = peerEndpoint(socket.remoteAddr.hostname, socket.remoteAddr.port);
    this.#socket = socket;
    try {
      socket.setNoDelay(true);
    } catch {
      // The peer has reset the connection already, which the first read reports.
    }
  }

  get bufferedBytes(): number {
    return this.#queue.bytes;
  }

  start(handlers: ConnectionHandlers): void {
    this.#handlers = handlers;
    if (this.#closed) clock.defer(() => handlers.close());
    else void this.#read(handlers);
  }

  write(bytes: Uint8Array): void {
    if (this.#ending || this.#closed || bytes.length === 0) return;
    this.#queue.push(bytes);
    if (!this.#writing) void this.#flush();
  }

  pause(): void {
    this.#paused = true;
  }

  resume(): void {
    this.#paused = false;
    this.#resumed?.();
  }

  end(): void {
    if (this.#ending || this.#closed) return;
    this.#ending = true;
    if (!this.#writing) void this.#flush();
  }

  destroy(): void {
    this.#close();
  }

  async #read(handlers: ConnectionHandlers): Promise<void> {
    let buffer = new Uint8Array(MIN_READ_BYTES);
    while (!this.#closed) {
      let count;
      try {
        count = await this.#socket.read(buffer);
      } catch (cause) {
        return this.#close(cause);
      }
      while (this.#paused && !this.#closed) await new Promise<void>((resolve) => this.#resumed = resolve);
      if (this.#closed) return;
      if (count === null) {
        this.#readsDone = true;
        return this.#writesDone ? this.#close() : this.end();
      }
      lend(handlers, buffer.subarray(0, count));
      if (count === buffer.length && count < MAX_READ_BYTES) buffer = new Uint8Array(2 * count);
    }
  }

  async #flush(): Promise<void> {
    this.#writing = true;
    while (this.#queue.bytes > 0) {
      let count;
      try {
        count = await this.#socket.write(this.#queue.peek());
      } catch (cause) {
        return this.#close(cause);
      }
      if (this.#closed) return;
      this.#queue.consume(count);
      if (this.#queue.bytes === 0) this.#handlers?.drain?.();
    }
    this.#writing = false;
    if (!this.#ending || this.#closed) return;
    // A failure here means that the peer is gone, which the reader reports.
    await this.#socket.closeWrite().catch(() => {});
    this.#writesDone = true;
    if (this.#readsDone) this.#close();
  }

  /** Only the first call counts: Deno's `close` rejects the pending read and write, and throws when repeated. */
  #close(cause?: unknown): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#queue.clear();
    this.#socket.close();
    this.#resumed?.();
    const handlers = this.#handlers;
    clock.defer(() => handlers?.close(cause === undefined ? undefined : connectionFailure(this.remote, cause)));
  }
}

/** Accepts plain connections. */
export function listenNative(options: ListenOptions, accept: (connection: Connection) => void): Promise<Listener> {
  let server: NativeListener;
  try {
    server = Deno.listen({ hostname: options.host, port: options.port, tcpBacklog: options.backlog });
  } catch (cause) {
    return Promise.reject(bindFailure(options, cause));
  }
  let closed = false;
  const stopped = (async () => {
    while (!closed) {
      const socket = await server.accept().catch(() => undefined);
      if (closed) socket?.close();
      // Out of descriptors, most likely: trying again at once would spin.
      else if (socket === undefined) await new Promise<void>((resolve) => clock.after(ACCEPT_RETRY_MS, resolve));
      else accept(new DenoConnection(socket));
    }
  })();
  return Promise.resolve({
    port: server.addr.port,
    close() {
      if (!closed) server.close();
      closed = true;
      // The pending accept holds the port until it has failed.
      return stopped;
    },
  });
}

/** Opens a plain connection. */
export async function dialNative(to: Endpoint, { signal }: DialOptions = {}): Promise<Connection> {
  let socket: NativeConnection | undefined;
  try {
    socket = await Deno.connect({ hostname: to.host, port: to.port, signal });
    signal?.throwIfAborted();
    return new DenoConnection(socket);
  } catch (cause) {
    socket?.close();
    throw signal?.aborted ? dialAborted(to, signal) : dialFailure(to, cause);
  }
}

/**
 * Everything that Muster needs from a runtime. The simulator implements the same interface, so the code above it
 * cannot tell a real network from a virtual one.
 *
 * An adapter never calls a handler from inside one of its own methods, and reports failures as a `MusterError`:
 * `address-in-use`, `bind-failed`, `refused`, `unreachable`, `tls-failed`, `aborted` or `unsupported`.
 */
export interface Adapter {
  /** `"deno"`, `"bun"`, `"node"` or `"simulator"`. */
  readonly name: string;
  readonly clock: Clock;
  /** Unpredictable bytes on a real runtime, seeded ones in the simulator. */
  randomBytes(length: number): Uint8Array;
  /** Accepts TCP connections. With `tls`, only those whose certificate the CA signed. */
  listen(options: ListenOptions, accept: (connection: Connection) => void): Promise<Listener>;
  /** Opens a TCP connection. A host name is resolved at each call. */
  dial(to: Endpoint, options?: DialOptions): Promise<Connection>;
  /** Opens a UDP socket. The handler may keep the bytes that it is given. */
  bindDatagram(options: DatagramOptions, receive: (bytes: Uint8Array, from: Endpoint) => void): Promise<DatagramSocket>;
  /** The IP addresses of a name, as the operating system resolves it. Empty when it has none. */
  lookup(host: string): Promise<string[]>;
}

/** Monotonic time and scheduling. */
export interface Clock {
  /** Milliseconds since an arbitrary start. Setting the wall clock does not move it. */
  now(): number;
  /** Runs `callback` once after `delayMs`, and returns the function that cancels it. */
  after(delayMs: number, callback: () => void): () => void;
  /** Runs `callback` as soon as pending promises and ready sockets have had their turn, without a timer's delay. */
  defer(callback: () => void): void;
}

/** A host name or IP address (IPv6 without brackets), and a port. */
export interface Endpoint {
  readonly host: string;
  readonly port: number;
}

/** PEM texts for mutual TLS. Both ends must present a certificate under `ca`; names are not checked. */
export interface TlsOptions {
  readonly ca: string;
  readonly cert: string;
  readonly key: string;
}

/** Where and how to accept connections. Port 0 takes any free port. */
export interface ListenOptions extends Endpoint {
  readonly backlog?: number;
  readonly tls?: TlsOptions;
}

/** How to open a connection. */
export interface DialOptions {
  /** Abandons the attempt. It has no effect on a connection that is already open. */
  readonly signal?: AbortSignal;
  readonly tls?: TlsOptions;
}

/** A listening TCP socket. */
export interface Listener {
  readonly port: number;
  /** Frees the port. Accepted connections stay open. */
  close(): Promise<void>;
}

/** An open TCP connection, with Nagle's algorithm off. */
export interface Connection {
  readonly remote: Endpoint;
  /** Written bytes that the kernel has not taken yet. The caller keeps this bounded. */
  readonly bufferedBytes: number;
  /** Starts reading. Called once, before any other method. */
  start(handlers: ConnectionHandlers): void;
  /** Takes all of `bytes`, which the caller must not change afterwards. Does nothing once closed. */
  write(bytes: Uint8Array): void;
  /** Stops reading, so that TCP slows the peer down. */
  pause(): void;
  resume(): void;
  /** Sends what is buffered and then the end of the stream. Reading goes on until the peer closes too. */
  end(): void;
  /** Closes at once and drops what is buffered. Idempotent. */
  destroy(): void;
}

/** What a connection reports. */
export interface ConnectionHandlers {
  /** The handler may keep the chunk. */
  data(chunk: Uint8Array): void;
  /** `bufferedBytes` has fallen to zero. */
  drain?(): void;
  /** Called exactly once, whichever end closed. */
  close(error?: Error): void;
}

/** Where to bind a UDP socket. Port 0 takes any free port. */
export type DatagramOptions = Endpoint;

/** A bound UDP socket. */
export interface DatagramSocket {
  readonly port: number;
  /** Sends to an IP address, best effort. Never throws. The caller must not change `bytes` afterwards. */
  send(bytes: Uint8Array, to: Endpoint): void;
  /** Frees the port, after the datagrams already given to `send` have left. */
  close(): Promise<void>;
}

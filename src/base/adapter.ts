/**
 * Everything that Muster needs from a runtime. The simulator implements the same interface, so the code above it
 * cannot tell a real network from a virtual one.
 *
 * An adapter never calls a handler from inside one of its own methods, and reports failures as a `MusterError`:
 * `address-in-use`, `bind-failed`, `refused`, `unreachable`, `tls-failed`, `aborted` or `unsupported`.
 *
 * Each optional member serves one feature, which fails as `unsupported` on an adapter without it.
 */
export interface Adapter {
  /** `"deno"`, `"bun"`, `"node"` or `"simulator"`. */
  readonly name: string;
  readonly clock: Clock;
  /** Unpredictable bytes on a real runtime, seeded ones in the simulator. */
  randomBytes(length: number): Uint8Array;
  /** Accepts TCP connections. With `tls`, only those whose certificate the CA signed. */
  listen(options: ListenOptions, accept: (connection: Connection) => void): Promise<Listener>;
  /** Opens a TCP connection. A host name is resolved at each call, unless `ips` are given. */
  dial(to: Endpoint, options?: DialOptions): Promise<Connection>;
  /** Opens a UDP socket. The handler may keep the bytes that it is given. */
  bindDatagram(options: DatagramOptions, receive: (bytes: Uint8Array, from: Endpoint) => void): Promise<DatagramSocket>;
  /** The IP addresses of a name, as the operating system resolves it. Empty when it has none. `signal` abandons it. */
  lookup(host: string, signal?: AbortSignal): Promise<string[]>;
  /**
   * The targets of a name's SRV records. Empty when it has none, and on Deno also when the server reports a failure.
   * `signal` abandons the query, which would otherwise keep the process alive.
   */
  lookupService?(name: string, signal?: AbortSignal): Promise<Endpoint[]>;
  /** Opens a UDP socket that hears an IP multicast group, on a port that other processes may share. */
  bindMulticast?(
    options: MulticastOptions,
    receive: (bytes: Uint8Array, from: Endpoint) => void,
  ): Promise<DatagramSocket>;
  /** Every address of every network interface that is up. Deno needs `--allow-sys=networkInterfaces`. */
  interfaces?(): NetworkInterface[];
  /** The address from which this host would send to the IP address `to`, if it can tell. Nothing is sent. */
  sourceAddress?(to: string): Promise<string | undefined>;
  /** Calls `callback` on SIGINT and SIGTERM, in place of ending the process. Returns the function that undoes this. */
  onShutdown?(callback: () => void): () => void;
  readonly ciphers?: Ciphers;
  readonly files?: Files;
  /** The settings that this runtime takes but cannot honour. */
  readonly ignores?: readonly ("backlog" | "dhParameters" | "ipv6Only")[];
}

/** Monotonic time and scheduling. */
export interface Clock {
  /** Milliseconds since an arbitrary start. Setting the wall clock does not move it. */
  now(): number;
  /** Runs `callback` once after `delayMs`, and returns the function that cancels it. */
  after(delayMs: number, callback: () => void): () => void;
  /** Runs `callback` as soon as pending promises and ready sockets have had their turn, without a timer's delay. */
  defer(callback: () => void): void;
  /** Milliseconds since 1970, for times that are stored. Default `Date.now`. */
  wallTime?(): number;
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
  /** Diffie-Hellman parameters, for peers that offer only the DHE suites of TLS 1.2. */
  readonly dhParameters?: string;
}

/** Where and how to accept connections. Port 0 takes any free port. */
export interface ListenOptions extends Endpoint {
  readonly backlog?: number;
  /** Keeps a listener on `::` from taking the IPv4 port too. */
  readonly ipv6Only?: boolean;
  /** Picks, by their IP address, the peers that a listener with `tls` accepts without it. */
  readonly plainFrom?: (host: string) => boolean;
  /** Picks, by both ends' IP addresses, the connections that have TLS or not as their first bytes say. It overrules `plainFrom`. */
  readonly eitherBetween?: (remoteHost: string, localHost: string) => boolean;
  /** Hears of each TLS handshake that failed or took too long, with the runtime's own words for why. */
  readonly tlsRefused?: (reason: string) => void;
  readonly tls?: TlsOptions;
}

/** How to open a connection. */
export interface DialOptions {
  /** Abandons the attempt. It has no effect on a connection that is already open. */
  readonly signal?: AbortSignal;
  readonly tls?: TlsOptions;
  /** The IP addresses that the host name stands for, which spare the adapter a lookup. */
  readonly ips?: readonly string[];
  /** With `tls`: hears that the peer's kernel has accepted the connection, and the handshake begins. */
  readonly accepted?: () => void;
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
  /** Takes all of `bytes`, which the caller must not change until the peer has them. Does nothing once closed. */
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
  /** An adapter that reuses its read buffer calls this, where it is given, in place of `data`. The chunk lasts only for the call. */
  borrow?(chunk: Uint8Array): void;
  /** `bufferedBytes` has fallen to zero. */
  drain?(): void;
  /** Called exactly once, whichever end closed. */
  close(error?: Error): void;
}

/** Where to bind a UDP socket. Port 0 takes any free port. */
export interface DatagramOptions extends Endpoint {
  /** Hears of each datagram that the system would not send. */
  readonly sendFailed?: (failure: SendFailure) => void;
}

/** A datagram that never left this host. */
export interface SendFailure {
  readonly to: Endpoint;
  readonly bytes: number;
  /** A shorter one might have left. */
  readonly tooLong: boolean;
  /** The runtime's own words for why. */
  readonly reason: string;
}

/** A bound UDP socket. */
export interface DatagramSocket {
  readonly port: number;
  /** Sends to an IP address, best effort. Never throws. The caller must not change `bytes` afterwards. */
  send(bytes: Uint8Array, to: Endpoint): void;
  /** Frees the port, after the datagrams already given to `send` have left. */
  close(): Promise<void>;
}

/**
 * An IP multicast group and how to reach it. The socket is bound to the wildcard address, so it also hears unicasts to
 * its port and, on some systems, other groups that use the port. To multicast, `send` to the group's address.
 */
export interface MulticastOptions {
  /** The group's IPv4 or IPv6 address. */
  readonly group: string;
  readonly port: number;
  /** Where to join and send: an interface's address for IPv4, `::%name` for IPv6. By default the system picks. */
  readonly interface?: string;
  /** How many routers a datagram may cross, plus one. Default 1. */
  readonly ttl?: number;
  /** Whether sockets on this host, the sender included, hear what is sent. Default true. */
  readonly loopback?: boolean;
  readonly sendFailed?: DatagramOptions["sendFailed"];
}

/** One address of a network interface. */
export interface NetworkInterface {
  /** Such as `eth0`. */
  readonly name: string;
  readonly address: string;
  /** The address with its prefix length, such as `192.0.2.7/24`. */
  readonly cidr: string;
}

/** Symmetric cryptography. */
export interface Ciphers {
  /** Derives `length` bytes with HKDF-SHA256. `info` is at most 1,024 bytes. */
  hkdf(secret: Uint8Array, salt: Uint8Array, info: Uint8Array, length: number): Uint8Array;
  /**
   * Encrypts with AES-256-GCM, given a 32-byte key and a 12-byte nonce. Returns the ciphertext and a 16-byte tag. They
   * may be written to `spare`, which has just their length, to save an allocation.
   */
  seal(key: Uint8Array, nonce: Uint8Array, plain: Uint8Array, associated: Uint8Array, spare?: Uint8Array): Uint8Array;
  /** Reverses `seal`. Returns undefined for anything that is not authentic. The caller may keep the result. */
  open(key: Uint8Array, nonce: Uint8Array, sealed: Uint8Array, associated: Uint8Array): Uint8Array | undefined;
  /** Only where an asynchronous primitive is the faster for long inputs. */
  readonly bulk?: BulkCiphers;
}

/** The same cipher in the background. The caller leaves the arguments unchanged, and the promises never reject. */
export interface BulkCiphers {
  /** The shortest input for which it pays. */
  readonly fromBytes: number;
  seal(key: Uint8Array, nonce: Uint8Array, plain: Uint8Array, associated: Uint8Array): Promise<Uint8Array>;
  open(key: Uint8Array, nonce: Uint8Array, sealed: Uint8Array, associated: Uint8Array): Promise<Uint8Array | undefined>;
}

/**
 * Small text files in a folder that several processes share. A missing file is no error, since another process may
 * remove it at any time. Other failures are the runtime's own errors. Deno needs `--allow-read` and `--allow-write`.
 */
export interface Files {
  /** Makes a directory and its parents, unless it exists. */
  makeDirectory(path: string): Promise<void>;
  /** The names of the regular files in a directory. Empty when it is missing. */
  list(directory: string): Promise<string[]>;
  /** A file's text. Undefined when it is missing or longer than `maxBytes`. */
  read(path: string, maxBytes: number): Promise<string | undefined>;
  /** Replaces a file in one step, by way of a neighbour whose name ends in `.tmp`. */
  write(path: string, text: string): Promise<void>;
  remove(path: string): Promise<void>;
  /** The time since a file was last written, by the wall clock. Undefined when it is missing. */
  ageMs(path: string): Promise<number | undefined>;
}

import type { Adapter, TlsOptions } from "../base/adapter.ts";
import type { Logger } from "../base/logger.ts";

/** What to send. A string travels as UTF-8. The arrays may be reused once the promise has settled. */
export interface ChirpContent {
  readonly data?: Uint8Array | string;
  /** At most 65,535 bytes. */
  readonly header?: Uint8Array | string;
  /** 16 bytes. Random by default. */
  readonly identity?: Uint8Array;
}

/** How to send. */
export interface ChirpSendOptions {
  /** Ends the wait. A message that has left may still be delivered. */
  readonly signal?: AbortSignal;
}

/** How to send a request. */
export interface ChirpRequestOptions extends ChirpSendOptions {
  /** How long to wait for the reply, in all. By default, the node's `timeout` from when the send has succeeded. */
  readonly timeout?: number;
}

/** A received message. Its arrays may be kept. */
export interface ChirpMessage {
  /** 16 bytes, which a reply repeats. */
  readonly identity: Uint8Array;
  /** Rises with each frame from one peer, and wraps: order two with `compareSerials`. */
  readonly serial: number;
  readonly header: Uint8Array;
  readonly data: Uint8Array;
  /** The sender's IP address. */
  readonly address: string;
  /** The port that the sender listens on. */
  readonly port: number;
  /** `address` and `port` in the form that `send` takes. */
  readonly from: string;
  /** The sending node's identity, which changes when it restarts unless it has a fixed one. */
  readonly remoteIdentity: Uint8Array;
  /** Sends a message with the same identity to the sender. */
  reply(content?: Omit<ChirpContent, "identity">, options?: ChirpSendOptions): Promise<void>;
  /** Frees the message's slot, and acknowledges it if the sender asked. Only the first call counts. */
  release(): void;
}

/** libchirp's certificate file. */
export interface ChirpPem {
  /** The text of one file with the key, the node's certificate and then the CA's. It may hold DH parameters too. */
  readonly pem: string;
  /** Diffie-Hellman parameters as PEM, for an unmodified libchirp. Only Node can use them. */
  readonly dhParameters?: string;
}

/** The options of `Chirp.listen`. Durations are milliseconds. */
export interface ChirpOptions {
  /** Handles each message that is not the reply to a pending `request`. Without it, such messages are dropped. */
  readonly receive?: (message: ChirpMessage) => unknown;
  /**
   * Where to listen: one `host:port`, or several with the same port. Port 0 takes any free one. By default IPv4 and
   * IPv6 at `port`: on every interface with `tls` or `encrypt: "never"`, and otherwise on loopback.
   */
  readonly bind?: string | readonly string[];
  /** The port, when there is no `bind`. Default 2998. */
  readonly port?: number;
  /** The port that peers are told to dial, where a forwarder stands in between. By default the bound one. */
  readonly publicPort?: number;
  /** Connections that the kernel may hold before they are accepted. Default 100. Bun ignores it. */
  readonly backlog?: number;
  /** Whether `send` waits until the peer has handled the message, one at a time for each peer. Default true. */
  readonly synchronous?: boolean;
  /** Unreleased messages for each peer, 1 to 32. Always 1 in synchronous mode; otherwise 16 by default. */
  readonly slots?: number;
  /** `"auto"`, the default, releases a message when its handler settles. `"manual"` waits for `message.release()`. */
  readonly release?: "auto" | "manual";
  /** How long a send may wait for its ack, or for room to write. Connecting gets twice this, up to 60 s. Default 5,000. */
  readonly timeout?: number;
  /** How long an idle connection stays open. Default 30,000, and never less than three times `timeout`. */
  readonly reuseTime?: number;
  /** How many bytes of messages are joined into one write. Default 65,536. */
  readonly bufferBytes?: number;
  /** The largest header and data, together, to send or accept. Default 100 MiB. */
  readonly maxMessageBytes?: number;
  /** Sends that may wait for one peer, and requests that may wait for a reply. Default 65,536. */
  readonly maxQueuedMessages?: number;
  /** Bytes that may wait for one peer. An empty queue admits any message. Default 128 MiB. */
  readonly maxQueuedBytes?: number;
  /** Incoming connections. Default 1,024. */
  readonly maxConnections?: number;
  /** This node's identity, 16 bytes. Random by default. */
  readonly identity?: Uint8Array;
  /** Credentials for mutual TLS. */
  readonly tls?: TlsOptions | ChirpPem;
  /** Which peers need TLS. The default, `"remote"`, is all but those on loopback. */
  readonly encrypt?: "remote" | "always" | "never";
  /** Whether SIGINT and SIGTERM close the node instead of ending the process. Default false. */
  readonly closeOnSignals?: boolean;
  /** Where diagnostics go. Silent by default. */
  readonly logger?: Logger;
  /** By default, the running runtime's. */
  readonly adapter?: Adapter;
}

/** What a node holds at present. */
export interface ChirpStats {
  readonly peers: number;
  readonly connections: number;
  /** Sends that have not settled. */
  readonly queuedMessages: number;
  /** Received messages that are not released. */
  readonly heldMessages: number;
  readonly pendingRequests: number;
}

import type { Adapter, Connection, Listener } from "../base/adapter.ts";
import { formatAddress, ipFamily, isWildcard } from "../base/address.ts";
import { MusterError } from "../base/errors.ts";
import { guardAdapter, internalError } from "../base/guard.ts";
import { guardLogger, type Logger } from "../base/logger.ts";
import { IDENTITY_BYTES } from "./frame.ts";
import { Identities } from "./identities.ts";
import { Requests } from "./requests.ts";
import { readSettings } from "./settings.ts";
import { listenAll } from "./sockets.ts";
import { PeerTable } from "./peer_table.ts";
import type {
  ChirpContent,
  ChirpMessage,
  ChirpOptions,
  ChirpRequestOptions,
  ChirpSendOptions,
  ChirpStats,
} from "./types.ts";

const COMPLAINT_INTERVAL_MS = 1000;

/** A chirp node on any adapter. `Chirp` adds the choice of the running runtime's. */
export class ChirpNode implements AsyncDisposable {
  #peers!: PeerTable;
  #listeners: readonly Listener[] = [];
  #host = "";
  #identity!: Uint8Array;
  #stopWatching?: () => void;
  #closed?: Promise<void>;

  /** Use `Chirp.listen`. */
  protected constructor() {}

  /** The port that this node listens on. */
  get port(): number {
    return this.#listeners[0].port;
  }

  /** The first bound address as `host:port`, with loopback in place of a wildcard. */
  get address(): string {
    return formatAddress({ host: this.#host, port: this.port });
  }

  /** The 16 bytes that peers see as `remoteIdentity`. */
  get identity(): Uint8Array {
    return this.#identity.slice();
  }

  /**
   * Sends a message to `host:port`, connecting if need be. In synchronous mode it resolves when the peer has released
   * the message. Otherwise it resolves when the connection has taken it, so that awaiting it is the back-pressure.
   */
  send(to: string, content: ChirpContent, options?: ChirpSendOptions): Promise<void> {
    return this.#peers.send(to, content, options);
  }

  /** Sends a message, and resolves with the peer's next message of the same identity, which is released already. */
  request(to: string, content: ChirpContent, options?: ChirpRequestOptions): Promise<ChirpMessage> {
    return this.#peers.request(to, content, options);
  }

  /** What the node holds at present. */
  stats(): ChirpStats {
    return this.#peers.stats();
  }

  /** Rejects pending sends and requests, waits up to `timeout` for written bytes to leave, and frees the port. */
  close(): Promise<void> {
    return this.#closed ??= this.#close();
  }

  /** The same as `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Binds the port. */
  protected async open(options: ChirpOptions, defaultAdapter: () => Promise<Adapter>): Promise<this> {
    const settings = readSettings(options);
    const logger = guardLogger(options.logger);
    const fail = (cause: unknown): void => {
      logger.error(`${internalError("This chirp node", cause).message}. It is closing`);
      // Not from inside the part that threw.
      Promise.resolve().then(() => this.close()).catch(() => {});
    };
    const adapter = guardAdapter(options.adapter ?? await defaultAdapter(), fail);
    const complain = throttled(adapter, logger);
    if (options.closeOnSignals && adapter.onShutdown === undefined) {
      throw new MusterError("unsupported", `The ${adapter.name} adapter has no signals: leave "closeOnSignals" out`);
    }
    if (options.backlog !== undefined && adapter.ignores?.includes("backlog")) {
      logger.warn(`"backlog" has no effect on ${adapter.name}`);
    }
    if (settings.tls?.dhParameters !== undefined && adapter.ignores?.includes("dhParameters")) {
      logger.warn(`The TLS of ${adapter.name} has no DHE suites: use Node for peers that offer no others`);
    }

    // The handshake needs the port, so whoever connects while the other addresses are being bound has to wait.
    let early: Connection[] | undefined = [];
    const accept = (connection: Connection) => void (early?.push(connection) ?? this.#peers.accept(connection));
    this.#listeners = await listenAll(adapter, settings, { accept, complain }).catch((error) => {
      for (const connection of early!) connection.destroy();
      throw error;
    });

    const { host } = settings.places[0];
    this.#host = !isWildcard(host) ? host : ipFamily(host) === 4 ? "127.0.0.1" : "::1";
    this.#identity = new Uint8Array(options.identity ?? adapter.randomBytes(IDENTITY_BYTES));
    this.#peers = new PeerTable({
      adapter,
      settings,
      logger,
      complain,
      fail,
      self: { port: settings.publicPort ?? this.port, identity: this.#identity },
      identities: new Identities(adapter),
      requests: new Requests(adapter.clock, settings),
      receive: options.receive,
    });
    for (const connection of early) this.#peers.accept(connection);
    early = undefined;
    if (options.closeOnSignals) this.#stopWatching = adapter.onShutdown!(() => this.close().catch(fail));
    return this;
  }

  async #close(): Promise<void> {
    this.#stopWatching?.();
    await Promise.all([this.#peers.close(), ...this.#listeners.map((listener) => listener.close())]);
  }
}

function throttled({ clock }: Adapter, logger: Required<Logger>): (text: string) => void {
  let quietUntilMs = -Infinity;
  return (text) => {
    if (clock.now() < quietUntilMs) return;
    quietUntilMs = clock.now() + COMPLAINT_INTERVAL_MS;
    logger.warn(text);
  };
}

/**
 * TCP through `node:net` and mutual TLS through `node:tls`. Every runtime takes its TLS from here, because the native
 * servers of Deno and Bun let in clients whose certificate the CA did not sign.
 */
import { createPrivateKey, X509Certificate } from "node:crypto";
import net from "node:net";
import tls from "node:tls";
import type { Connection, DialOptions, Endpoint, Listener, ListenOptions, TlsOptions } from "../src/base/adapter.ts";
import { reasonOf } from "../src/base/errors.ts";
import { clock, nextTurn } from "./clock.ts";
import { peerEndpoint } from "./endpoint.ts";
import { bindFailure, dialAborted, dialFailure, tlsFailure } from "./failures.ts";
import { peekForTls } from "./first_bytes.ts";
import { StreamConnection } from "./stream_connection.ts";

/** How long an incoming TLS handshake may take. */
export const HANDSHAKE_TIMEOUT_MS = 10_000;
/** How many incoming TLS handshakes may be unfinished. The oldest makes room for a new one. */
export const MAX_HANDSHAKES = 256;

/** Node's default list may bar DHE. A runtime skips the names that it does not have. */
const SUITES_WITH_DHE = [
  "TLS_AES_256_GCM_SHA384",
  "TLS_AES_128_GCM_SHA256",
  "ECDHE-ECDSA-AES256-GCM-SHA384",
  "ECDHE-RSA-AES256-GCM-SHA384",
  "ECDHE-ECDSA-AES128-GCM-SHA256",
  "ECDHE-RSA-AES128-GCM-SHA256",
  "DHE-RSA-AES256-GCM-SHA384",
  "DHE-RSA-AES128-GCM-SHA256",
].join(":");

const UNPROVEN = "the peer showed no certificate";

const checked = new WeakSet<TlsOptions>();

/** Throws unless `key` is the private key of the first certificate in `cert`. */
export function checkKeyPair(cert: string, key: string): void {
  if (new X509Certificate(cert).checkPrivateKey(createPrivateKey(key))) return;
  throw new Error("the key does not belong to the certificate");
}

function secureOptions(options: TlsOptions): tls.SecureContextOptions & tls.CommonConnectionOptions {
  const { ca, cert, key, dhParameters } = options;
  // Deno would listen with a bad key and fail each handshake.
  if (!checked.has(options)) checkKeyPair(cert, key);
  checked.add(options);
  // Without a CA, the runtimes fall back on the public ones.
  if (!ca) throw new Error("the CA is missing");
  const dhe = dhParameters === undefined ? {} : { dhparam: dhParameters, ciphers: SUITES_WITH_DHE };
  return { ca, cert, key, ...dhe, minVersion: "TLSv1.2", rejectUnauthorized: true };
}

/** Bun 1.3 announces a secure connection also when the handshake has failed. */
function isProven(socket: tls.TLSSocket): boolean {
  return socket.authorized && socket.getPeerCertificate()?.raw !== undefined;
}

/** Incoming connections that have not proved who they are, oldest first. */
class Handshakes {
  readonly #pending = new Map<string, { socket: net.Socket; cancel: () => void }>();
  readonly #refused?: (reason: string) => void;

  constructor(refused?: (reason: string) => void) {
    this.#refused = refused;
  }

  begin(socket: net.Socket): void {
    if (this.#pending.size >= MAX_HANDSHAKES) this.#abandon(this.#pending.keys().next().value!, "too many handshakes");
    const key = Handshakes.#key(socket);
    const cancel = clock.after(HANDSHAKE_TIMEOUT_MS, () => this.#abandon(key, "the handshake took too long"));
    this.#abandon(key);
    this.#pending.set(key, { socket, cancel });
    socket.on("error", () => {}).once("close", () => {
      if (this.#pending.get(key)?.socket === socket) this.#forget(key);
    });
  }

  finish(socket: net.Socket): void {
    this.#forget(Handshakes.#key(socket));
  }

  abandonAll(): void {
    for (const key of this.#pending.keys()) this.#abandon(key);
  }

  #abandon(key: string, reason?: string): void {
    this.#forget(key)?.destroy();
    if (reason !== undefined) this.#refused?.(reason);
  }

  #forget(key: string): net.Socket | undefined {
    const entry = this.#pending.get(key);
    this.#pending.delete(key);
    entry?.cancel();
    return entry?.socket;
  }

  /** A secured socket is another object than the one that was accepted: only their addresses link them. */
  static #key(socket: net.Socket): string {
    return `${socket.localAddress} ${socket.remoteAddress} ${socket.remotePort}`;
  }
}

/** Accepts connections, with or without TLS. */
export async function listenStream(
  options: ListenOptions,
  accept: (connection: Connection) => void,
): Promise<Listener> {
  const handshakes = new Handshakes(options.tlsRefused);
  let closed = false;
  const admit = (socket: net.Socket): void => {
    // A socket has no address when its peer has reset it already.
    if (closed || socket.remoteAddress === undefined) socket.on("error", () => {}).destroy();
    else accept(new StreamConnection(socket, options.tls === undefined));
  };

  const refuse = (error: Error, socket: tls.TLSSocket): void => {
    if (!closed) options.tlsRefused?.(reasonOf(socket.authorizationError ?? error).trim());
    socket.destroy();
  };

  let server: net.Server;
  if (options.tls === undefined) {
    server = net.createServer(admit);
  } else {
    try {
      server = tls.createServer({ ...secureOptions(options.tls), requestCert: true });
    } catch (cause) {
      throw tlsFailure(options, cause);
    }
    server.on("connection", (socket) => handshakes.begin(socket));
    server.on("secureConnection", (socket: tls.TLSSocket) => {
      handshakes.finish(socket);
      if (isProven(socket)) admit(socket);
      else refuse(new Error(UNPROVEN), socket.on("error", () => {}));
    });
    server.on("tlsClientError", refuse);
  }

  const { plainFrom, eitherBetween } = options;
  if (options.tls !== undefined && (plainFrom || eitherBetween)) {
    const secure = server;
    server = net.createServer((socket) => {
      if (socket.remoteAddress === undefined) return admit(socket);
      const [remote, local] = [socket.remoteAddress, socket.localAddress ?? ""].map((ip) => peerEndpoint(ip, 0).host);
      const pass = (isTls: boolean) => isTls ? secure.emit("connection", socket) : admit(socket);
      if (!eitherBetween?.(remote, local)) return pass(!plainFrom?.(remote));
      handshakes.begin(socket);
      peekForTls(socket, (isTls) => {
        handshakes.finish(socket);
        pass(isTls);
      });
    });
  }

  const { host, port, backlog, ipv6Only } = options;
  try {
    // The error listener stays, because a failed accept, for want of descriptors say, must not end the process.
    await new Promise<void>((resolve, reject) => {
      server.on("error", reject).listen({ host, port, backlog, ipv6Only, exclusive: true }, resolve);
    });
  } catch (cause) {
    throw bindFailure(options, cause);
  }
  return {
    port: (server.address() as net.AddressInfo).port,
    close() {
      if (!closed) {
        closed = true;
        // Its callback would wait for the accepted sockets too.
        server.close();
        handshakes.abandonAll();
      }
      return nextTurn();
    },
  };
}

/** Opens a connection, with or without TLS. */
export function dialStream(
  to: Endpoint,
  { signal, tls: credentials, accepted, ips }: DialOptions = {},
): Promise<Connection> {
  return new Promise((resolve, reject) => {
    if (signal?.aborted) throw dialAborted(to, signal);
    const socket = connect(to, credentials, ips);
    let reached = false;

    const fail = (error: Error): void => {
      signal?.removeEventListener("abort", abort);
      socket.destroy();
      reject(error);
    };
    const broken = (cause: unknown): void => fail(reached ? tlsFailure(to, cause) : dialFailure(to, cause));
    const hungUp = (): void => broken(new Error("the peer closed the connection"));
    // Given to `node:net`, the signal would stay attached and later destroy the open socket.
    const abort = (): void => fail(dialAborted(to, signal!));

    signal?.addEventListener("abort", abort);
    socket.on("error", broken).once("close", hungUp).once("connect", () => {
      reached = true;
      if (credentials !== undefined) accepted?.();
    });
    socket.once(credentials === undefined ? "connect" : "secureConnect", () => {
      if (credentials !== undefined && !isProven(socket as tls.TLSSocket)) return broken(new Error(UNPROVEN));
      signal?.removeEventListener("abort", abort);
      resolve(new StreamConnection(socket));
      socket.off("error", broken).off("close", hungUp);
    });
  });
}

/** A lookup with a known answer. The runtime still tries one address after another. */
function answering(ips: readonly string[]): net.LookupFunction {
  const all = ips.map((address) => ({ address, family: net.isIP(address) }));
  return (_host, options, found) => {
    queueMicrotask(() => options.all ? found(null, all) : found(null, all[0].address, all[0].family));
  };
}

function connect(to: Endpoint, credentials?: TlsOptions, ips?: readonly string[]): net.Socket {
  const target = ips?.length
    ? { host: to.host, port: to.port, lookup: answering(ips) }
    : { host: to.host, port: to.port };
  try {
    if (credentials === undefined) return net.connect(target);
    return tls.connect({ ...target, ...secureOptions(credentials), checkServerIdentity: () => undefined });
  } catch (cause) {
    throw credentials === undefined ? dialFailure(to, cause) : tlsFailure(to, cause);
  }
}

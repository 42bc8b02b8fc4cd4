/**
 * UDP through `node:dgram` on every runtime: Deno's own API needs an unstable flag, and Bun's can neither share a port
 * nor size its buffers.
 */
import { createSocket, type Socket } from "node:dgram";
import { isIP } from "node:net";
import type { DatagramOptions, DatagramSocket, Endpoint, MulticastOptions } from "../src/base/adapter.ts";
import { isWildcard } from "../src/base/address.ts";
import { MusterError, reasonOf } from "../src/base/errors.ts";
import { plainBytes } from "./bytes.ts";
import { clock, nextTurn } from "./clock.ts";
import { mappedHost, peerEndpoint } from "./endpoint.ts";
import { bindFailure, codeOf } from "./failures.ts";
import { lookup } from "./names.ts";

type Receive = (bytes: Uint8Array, from: Endpoint) => void;

const KERNEL_BUFFER_BYTES = 4 * 1024 * 1024;
/** Datagrams that would take the runtime's own send queue past this are dropped. */
const MAX_QUEUED_BYTES = 16 * 1024 * 1024;
const MAX_SEND_ATTEMPTS = 16;
const CLOSE_WAIT_MS = 1000;
const DISCARD_PORT = 9;

class UdpSocket implements DatagramSocket {
  readonly port: number;
  readonly #socket: Socket;
  readonly #ipv6: boolean;
  readonly #sendFailed: DatagramOptions["sendFailed"];
  #queuedBytes = 0;
  #queuedCount = 0;
  #emptied?: () => void;
  #closed?: Promise<void>;

  constructor(socket: Socket, receive: Receive, sendFailed: DatagramOptions["sendFailed"]) {
    const { address, port } = socket.address();
    this.port = port;
    this.#socket = socket;
    this.#sendFailed = sendFailed;
    this.#ipv6 = address.includes(":");
    socket.on("message", (bytes, from) => {
      if (this.#closed === undefined) receive(plainBytes(bytes), peerEndpoint(from.address, from.port));
    });
  }

  send(bytes: Uint8Array, to: Endpoint): void {
    if (this.#closed !== undefined) return;
    if (this.#queuedBytes + bytes.length > MAX_QUEUED_BYTES) return this.#fail(bytes, to, "too many wait to be sent");
    this.#queuedBytes += bytes.length;
    this.#queuedCount++;
    this.#attempt(bytes, this.#ipv6 ? mappedHost(to.host) : to.host, to.port, 1);
  }

  close(): Promise<void> {
    return this.#closed ??= this.#close();
  }

  #attempt(bytes: Uint8Array, host: string, port: number, attempt: number): void {
    const sent = (error: unknown): void => {
      // On Bun, any ICMP error for one datagram fails the next send, whoever it is for. A retry can meet the answer to
      // another retry, but each round of them gets at least half through.
      if (error && "Bun" in globalThis && attempt < MAX_SEND_ATTEMPTS) {
        return this.#attempt(bytes, host, port, attempt + 1);
      }
      if (error) this.#fail(bytes, peerEndpoint(host, port), error);
      this.#queuedBytes -= bytes.length;
      if (--this.#queuedCount === 0) this.#emptied?.();
    };
    try {
      this.#socket.send(bytes, port, host, sent);
    } catch (error) {
      sent(error);
    }
  }

  #fail({ length }: Uint8Array, to: Endpoint, cause: unknown): void {
    const reason = reasonOf(cause);
    // Deno has no code for it, only the system's words.
    const tooLong = codeOf(cause) === "EMSGSIZE" || /EMSGSIZE|too long/i.test(reason);
    queueMicrotask(() => this.#closed === undefined && this.#sendFailed?.({ to, bytes: length, tooLong, reason }));
  }

  async #close(): Promise<void> {
    // `node:dgram` drops what it has not sent yet.
    if (this.#queuedCount > 0) {
      await new Promise<void>((resolve) => {
        const cancel = clock.after(CLOSE_WAIT_MS, resolve);
        this.#emptied = () => {
          cancel();
          resolve();
        };
      });
    }
    await new Promise<void>((resolve) => this.#socket.close(resolve));
    await nextTurn();
  }
}

async function open(at: Endpoint, shared: boolean): Promise<Socket> {
  const socket = createSocket({
    type: at.host.includes(":") ? "udp6" : "udp4",
    reuseAddr: shared,
    // The default costs a tick for each datagram, and would query DNS for a destination that is not an address.
    lookup: (host, _options, found) => {
      const family = isIP(host);
      found(family === 0 ? new TypeError(`"${host}" is not an IP address`) : null, host, family);
    },
  });
  try {
    // The error listener stays, because later errors concern one datagram and must not end the process.
    await new Promise<void>((resolve, reject) => {
      socket.on("error", reject).bind({ address: at.host, port: at.port, exclusive: true }, resolve);
    });
  } catch (cause) {
    socket.close();
    throw bindFailure(at, cause);
  }
  try {
    // Deno never tells the kernel. It allocates twice this size for every datagram that it receives.
    if (!("Deno" in globalThis)) socket.setRecvBufferSize(KERNEL_BUFFER_BYTES);
    socket.setSendBufferSize(KERNEL_BUFFER_BYTES);
  } catch {
    // Linux lowers a size above its limit and other systems refuse it. The default size works, with more repair.
  }
  return socket;
}

/** Opens a UDP socket. */
export async function bindDatagram(options: DatagramOptions, receive: Receive): Promise<DatagramSocket> {
  const [host] = await lookup(options.host).catch((cause) => Promise.reject(bindFailure(options, cause)));
  if (host === undefined) throw bindFailure(options, new Error("the name has no address"));
  return new UdpSocket(await open({ host, port: options.port }, false), receive, options.sendFailed);
}

/** Opens a UDP socket that is a member of a multicast group. */
export async function bindMulticast(options: MulticastOptions, receive: Receive): Promise<DatagramSocket> {
  const socket = await open({ host: options.group.includes(":") ? "::" : "0.0.0.0", port: options.port }, true);
  try {
    socket.addMembership(options.group, options.interface);
    if (options.interface !== undefined) socket.setMulticastInterface(options.interface);
    socket.setMulticastTTL(options.ttl ?? 1);
    socket.setMulticastLoopback(options.loopback ?? true);
  } catch (cause) {
    socket.close();
    const remedy = "Check that it is a multicast address, and name an interface that is up or add a route for it";
    throw new MusterError("bind-failed", `Cannot join the group ${options.group}: ${reasonOf(cause)}. ${remedy}`, {
      cause,
    });
  }
  return new UdpSocket(socket, receive, options.sendFailed);
}

/** Asks the routing table, by connecting a UDP socket. That sends nothing. Deno never tells the kernel, and so has no answer. */
export async function sourceAddress(to: string): Promise<string | undefined> {
  const socket = await open({ host: to.includes(":") ? "::" : "0.0.0.0", port: 0 }, false).catch(() => undefined);
  if (!socket) return undefined;
  try {
    await new Promise<void>((resolve, reject) => {
      socket.on("error", reject).connect(DISCARD_PORT, to, (error?: Error) => error ? reject(error) : resolve());
    });
    const { address } = socket.address();
    return isWildcard(address) ? undefined : address;
  } catch {
    return undefined;
  } finally {
    socket.close();
  }
}

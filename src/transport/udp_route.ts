/** The way out to one address: the frames of this turn, and the IP address that its host stands for. */
import type { DatagramSocket, Endpoint } from "../base/adapter.ts";
import { ipFamily, isWildcard } from "../base/address.ts";
import { reasonOf } from "../base/errors.ts";
import { type CarrierContext, joinFrames } from "./carrier.ts";

/** How long a name's address is used before it is looked up again. The old one serves until the answer comes. */
const NAME_TTL_MS = 1000;
/** What may wait for a name's first answer. */
const WAITING_BYTES = 256 * 1024;

/** The socket that routes send on. */
export interface Outlet {
  readonly socket: DatagramSocket;
  /** The IP address that it is bound to. */
  readonly host: string;
  datagramBytes(): number;
}

export class UdpRoute {
  /** Sweeps since the last frame, kept by the owner. */
  idleSweeps = 0;
  readonly #context: CarrierContext;
  readonly #outlet: Outlet;
  readonly #address: string;
  readonly #endpoint: Endpoint;
  #target: Endpoint | undefined;
  #lookUpAtMs = -Infinity;
  #queue: Uint8Array[] = [];
  #queuedBytes = 0;

  /** Makes a route. A name is not looked up before the first `flush`. */
  constructor(context: CarrierContext, outlet: Outlet, address: string, endpoint: Endpoint) {
    this.#context = context;
    this.#outlet = outlet;
    this.#address = address;
    this.#endpoint = endpoint;
    if (ipFamily(endpoint.host) === 0) return;
    this.#target = this.#choose([endpoint.host]);
    if (this.#target) this.#lookUpAtMs = Infinity;
  }

  /** Bytes that wait for `flush` or for a name. */
  get queuedBytes(): number {
    return this.#queuedBytes;
  }

  /** Queues a frame that fits a datagram. */
  enqueue(frame: Uint8Array): void {
    if (!this.#target && this.#queuedBytes >= WAITING_BYTES) {
      return this.#context.diagnosis.report("unresolved-name", this.#endpoint);
    }
    this.#queue.push(frame);
    this.#queuedBytes += frame.length;
  }

  /** Sends the queue, unless it has to wait for a name. */
  flush(): void {
    if (this.#lookUpAtMs !== Infinity && this.#context.adapter.clock.now() >= this.#lookUpAtMs) {
      this.#lookUp().catch(this.#context.fail);
    }
    const target = this.#target;
    if (!target) return;
    joinFrames(this.#queue, this.#outlet.datagramBytes(), (datagram) => this.#outlet.socket.send(datagram, target));
    this.discard();
  }

  /** Forgets what is queued, so that a late answer for the name sends nothing. */
  discard(): void {
    this.#queue = [];
    this.#queuedBytes = 0;
  }

  async #lookUp(): Promise<void> {
    const { adapter, diagnosis, names } = this.#context;
    let failure: string | undefined;
    this.#lookUpAtMs = Infinity;
    try {
      this.#target = this.#choose(await names.resolve(this.#endpoint.host, this.#address)) ?? this.#target;
    } catch (error) {
      failure = reasonOf(error);
    }
    this.#lookUpAtMs = this.#target ? adapter.clock.now() + NAME_TTL_MS : -Infinity;
    if (this.#queue.length === 0) return;
    if (this.#target) return this.flush();
    this.discard();
    diagnosis.report("unresolved-name", this.#endpoint, failure);
  }

  /** A socket reaches only its own family, except that one bound to `::` reaches IPv4 through mapped addresses. */
  #choose(hosts: readonly string[]): Endpoint | undefined {
    const { port } = this.#endpoint;
    const family = ipFamily(this.#outlet.host);
    const host = hosts.find((host) => ipFamily(host) === family);
    if (host) return { host, port };
    const dualStack = family === 6 && isWildcard(this.#outlet.host);
    return dualStack && hosts.length > 0 ? { host: `::ffff:${hosts[0]}`, port } : undefined;
  }
}

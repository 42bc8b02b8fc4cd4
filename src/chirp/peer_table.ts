import ipaddr from "ipaddr.js";
import type { Connection, Endpoint } from "../base/adapter.ts";
import { formatAddress, ipFamily, isWildcard, parseAddress } from "../base/address.ts";
import { abortError, MusterError, reasonOf } from "../base/errors.ts";
import { readContent } from "./content.ts";
import type { NodeContext } from "./context.ts";
import type { Body } from "./frame.ts";
import { Link, type LinkEvents } from "./link.ts";
import { ChirpPeer, type PeerHost } from "./peer.ts";
import { dial } from "./sockets.ts";
import type { ChirpContent, ChirpMessage, ChirpRequestOptions, ChirpSendOptions, ChirpStats } from "./types.ts";

/** A node's peers and links: it makes them on demand and forgets them when they are done. */
export class PeerTable implements PeerHost {
  readonly #context: NodeContext;
  readonly #peers = new Map<string, ChirpPeer>();
  readonly #links = new Set<Link>();
  readonly #incoming = new Set<Link>();
  /** The incoming links that have sent no handshake, oldest first. */
  readonly #silent = new Set<Link>();
  readonly #dials = new Set<AbortController>();
  #closed = false;
  #emptied?: () => void;

  constructor(context: NodeContext) {
    this.#context = context;
  }

  send(
    to: string | ChirpPeer,
    content: ChirpContent,
    options?: ChirpSendOptions,
    identity?: Uint8Array,
  ): Promise<void> {
    try {
      const body = this.#admit(content, options, identity);
      return this.#peer(to).outbox.send(body, options?.signal);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  request(to: string, content: ChirpContent, options: ChirpRequestOptions = {}): Promise<ChirpMessage> {
    let peer: ChirpPeer | undefined;
    try {
      const body = this.#admit(content, options);
      const asked = peer = this.#peer(to);
      const { address } = asked;
      const send = (signal?: AbortSignal) => asked.outbox.send(body, signal);
      const is = (identity: Uint8Array) => asked.is(identity) || this.#peers.get(address)?.is(identity) === true;
      return asked.awaitReply(this.#context.requests.ask({ address, send, is }, body.identity, options));
    } catch (error) {
      peer?.forgetIfIdle();
      return Promise.reject(error);
    }
  }

  accept(connection: Connection): void {
    if (this.#closed || !this.#makeRoom()) return connection.destroy();
    let peer: ChirpPeer | undefined;
    const link = this.#link(connection, {
      greeted: () => {
        this.#silent.delete(link);
        peer = this.#peerAt({ host: link.host, port: link.handshake!.port });
        peer.attach(link, false);
        return peer;
      },
      finished: () => {
        this.#silent.delete(link);
        this.#incoming.delete(link);
        peer?.detach(link);
      },
    });
    this.#incoming.add(link);
    this.#silent.add(link);
  }

  async dial(peer: ChirpPeer): Promise<void> {
    const { adapter, settings } = this.#context;
    const controller = new AbortController();
    const late = () => {
      const message = `${peer.address} did not answer in ${settings.connectTimeoutMs} ms`;
      return new MusterError("timeout", `${message}: check that a chirp node is there, with the same "encrypt"`);
    };
    let link: Link | undefined;
    // One deadline covers the connection and its handshake.
    const cancel = adapter.clock.after(settings.connectTimeoutMs, () => link ? link.fail(late()) : controller.abort());
    this.#dials.add(controller);
    try {
      const { connection, secure } = await dial(adapter, settings, peer.endpoint, controller.signal);
      if (controller.signal.aborted) {
        connection.destroy();
        throw late();
      }
      link = this.#link(connection, {
        greeted: (link) => {
          cancel();
          peer.attach(link, true);
          return peer;
        },
        finished: (link, cause) => {
          cancel();
          if (link.handshake !== undefined) peer.detach(link);
          else peer.handleDialFailure(cause.code === "timeout" ? late() : noHandshake(peer.address, secure, cause));
        },
      });
    } catch (cause) {
      cancel();
      const known = controller.signal.aborted ? late() : cause;
      peer.handleDialFailure(
        known instanceof MusterError ? known : new MusterError("unreachable", reasonOf(cause), { cause }),
      );
    } finally {
      this.#dials.delete(controller);
    }
  }

  forget(peer: ChirpPeer): void {
    if (this.#peers.get(peer.address) === peer) this.#peers.delete(peer.address);
  }

  stats(): ChirpStats {
    const peers = [...this.#peers.values()];
    return {
      peers: peers.length,
      connections: this.#links.size,
      queuedMessages: peers.reduce((sum, peer) => sum + peer.outbox.length, 0),
      heldMessages: peers.reduce((sum, peer) => sum + peer.heldCount, 0),
      pendingRequests: this.#context.requests.size,
    };
  }

  /** Rejects what is pending, and resolves when every link has closed. */
  async close(): Promise<void> {
    this.#closed = true;
    for (const peer of this.#peers.values()) peer.outbox.close();
    this.#context.requests.close();
    for (const controller of this.#dials) controller.abort();
    for (const link of this.#links) link.stopListening();
    // A handler that is just finishing gets its ack out.
    await new Promise<void>((resolve) => this.#context.adapter.clock.defer(resolve));
    for (const link of this.#links) link.close(new MusterError("closed", "the node was closed"));
    if (this.#links.size > 0) await new Promise<void>((resolve) => this.#emptied = resolve);
  }

  #admit(content: ChirpContent, options?: ChirpSendOptions, identity?: Uint8Array): Body {
    const body = readContent(this.#context, content, identity);
    const signal = options?.signal;
    if (signal !== undefined && !(signal instanceof AbortSignal)) {
      throw new TypeError(`"signal" must be an AbortSignal`);
    }
    if (signal?.aborted) throw abortError("Sending", signal);
    if (this.#closed) throw new MusterError("closed", "This chirp node is closed: make another with Chirp.listen");
    return body;
  }

  #peer(to: string | ChirpPeer): ChirpPeer {
    if (to instanceof ChirpPeer) return this.#peers.get(to.address) ?? this.#peerAt(to.endpoint);
    const known = this.#peers.get(to);
    if (known !== undefined) return known;
    const { host, port } = parseAddress(to);
    if (port === 0 || isWildcard(host)) {
      throw new TypeError(`Nothing can be sent to ${to}: name a host and a port above 0`);
    }
    return this.#peerAt({ host, port });
  }

  #peerAt({ host, port }: Endpoint): ChirpPeer {
    const endpoint = {
      host: ipFamily(host) === 6 && !host.includes("%") ? ipaddr.process(host).toString() : host,
      port,
    };
    const address = formatAddress(endpoint);
    let peer = this.#peers.get(address);
    if (peer === undefined) this.#peers.set(address, peer = new ChirpPeer(this.#context, this, endpoint));
    return peer;
  }

  #link(connection: Connection, events: LinkEvents): Link {
    const link = new Link(this.#context, connection, {
      greeted: events.greeted,
      finished: (link, cause) => {
        this.#links.delete(link);
        events.finished(link, cause);
        if (this.#links.size === 0) this.#emptied?.();
      },
    });
    this.#links.add(link);
    return link;
  }

  /** At the limit, a connection that has said nothing gives way, so that silent ones cannot lock real peers out. */
  #makeRoom(): boolean {
    const { maxConnections } = this.#context.settings;
    if (this.#incoming.size < maxConnections) return true;
    this.#context.complain(`There are ${maxConnections} incoming connections: raise "maxConnections" to take more`);
    const [oldest] = this.#silent;
    if (oldest === undefined) return false;
    this.#silent.delete(oldest);
    this.#incoming.delete(oldest);
    oldest.fail(new MusterError("overloaded", "there were too many"));
    return true;
  }
}

/** Under TLS 1.3, a client whose certificate was refused sees nothing but a close. */
function noHandshake(address: string, secure: boolean, cause: MusterError): MusterError {
  const remedy = secure
    ? "check that its CA signed our certificate"
    : `check that it is a chirp node with the same "encrypt"`;
  return new MusterError(secure ? "tls-failed" : "protocol", `${address} closed before its handshake: ${remedy}`, {
    cause,
  });
}

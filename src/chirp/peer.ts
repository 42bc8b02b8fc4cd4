/** Another node, known by its address and public port: its links, its receive slots and its outbox. */
import type { Endpoint } from "../base/adapter.ts";
import { formatAddress } from "../base/address.ts";
import { MusterError, reasonOf } from "../base/errors.ts";
import { isThenable } from "../base/waiting.ts";
import type { NodeContext } from "./context.ts";
import { ACK, type ChirpFrame, NOOP, sameIdentity, WANTS_ACK } from "./frame.ts";
import type { Link, LinkOwner } from "./link.ts";
import { type MessageOwner, ReceivedChirpMessage } from "./message.ts";
import { PeerOutbox } from "./outbox.ts";
import type { ChirpContent, ChirpMessage, ChirpSendOptions } from "./types.ts";

/** A sender that times out dials again, and each link that it leaves behind holds a message that waits for a slot. */
const MAX_BLOCKED_LINKS = 4;

/** What a peer needs from the node. */
export interface PeerHost {
  /** Opens a link, and then calls the peer's `attach` or `handleDialFailure`. */
  dial(peer: ChirpPeer): Promise<void>;
  /** Sends to the peer at an endpoint, which may have been forgotten since. */
  send(
    to: ChirpPeer,
    content: ChirpContent,
    options: ChirpSendOptions | undefined,
    identity: Uint8Array,
  ): Promise<void>;
  forget(peer: ChirpPeer): void;
}

export class ChirpPeer implements LinkOwner, MessageOwner {
  readonly endpoint: Endpoint;
  readonly address: string;
  readonly outbox: PeerOutbox;
  readonly #context: NodeContext;
  readonly #host: PeerHost;
  /** Every link that may still bring a frame. Two ends that dial at once have two. */
  readonly #links = new Set<Link>();
  /** The links that can be written to. Messages take the first, which keeps them in order. */
  #writable: Link[] = [];
  #identity?: Uint8Array;
  #dialling = false;
  #heldCount = 0;
  #requestCount = 0;

  constructor(context: NodeContext, host: PeerHost, endpoint: Endpoint) {
    this.endpoint = endpoint;
    this.address = formatAddress(endpoint);
    this.#context = context;
    this.#host = host;
    this.outbox = new PeerOutbox(context, {
      address: this.address,
      link: () => this.#writable[0] ?? this.#dial(),
      launched: () => this.#readOn(),
    });
  }

  /** Received messages that are not released. */
  get heldCount(): number {
    return this.#heldCount;
  }

  get expectsAnswer(): boolean {
    return this.outbox.flightLink !== undefined || this.#requestCount > 0;
  }

  /** Notes that a reply is due, until `request` settles. */
  async awaitReply(request: Promise<ChirpMessage>): Promise<ChirpMessage> {
    this.#requestCount++;
    this.#readOn();
    try {
      return await request;
    } finally {
      this.#requestCount--;
    }
  }

  /** Whether this is the node that last greeted from this address. */
  is(identity: Uint8Array): boolean {
    return this.#identity !== undefined && sameIdentity(this.#identity, identity);
  }

  /** Takes a link whose handshake has come. */
  attach(link: Link, dialled: boolean): void {
    const { identity } = link.handshake!;
    if (dialled) this.#dialling = false;
    this.#links.add(link);
    // A new identity means a restart, and the old links may lead nowhere without having closed.
    if (this.is(identity)) this.#writable.push(link);
    else this.#writable.unshift(link);
    this.#identity = identity;
    const blocked = [...this.#links].filter((other) => other.isBlocked);
    if (blocked.length >= MAX_BLOCKED_LINKS) blocked[0].fail(new MusterError("overloaded", "newer ones replaced it"));
    this.outbox.pump();
  }

  detach(link: Link): void {
    this.#links.delete(link);
    this.forgetIfIdle();
  }

  handleDialFailure(error: MusterError): void {
    this.#dialling = false;
    // The peer may have dialled us meanwhile.
    if (this.#writable.length === 0) this.outbox.failQueued(error);
    this.forgetIfIdle();
  }

  handleFrame(link: Link, frame: ChirpFrame, first: boolean): boolean {
    if ((frame.flags & NOOP) !== 0) return true;
    if ((frame.flags & ACK) !== 0) {
      this.outbox.handleAck(frame.identity);
      return true;
    }
    const { requests, self, settings } = this.#context;
    const { identity, port } = link.handshake!;
    const fromSelf = requests.size > 0 && port === self.port && sameIdentity(identity, self.identity);
    // A reply takes no slot, so a handler that holds the last one can still make a request.
    const answer = requests.size > 0 ? requests.claim(frame.identity, identity, fromSelf) : undefined;
    if (answer === undefined && (!first || this.#heldCount >= settings.slots)) return false;

    const message = new ReceivedChirpMessage(this, link, frame);
    this.#heldCount++;
    if (answer === undefined) {
      if (fromSelf) requests.noteLoop(frame.identity);
      this.#dispatch(message);
    } else {
      answer(message);
      message.release();
    }
    return true;
  }

  handleWritable(): void {
    this.outbox.pump();
  }

  isUsing(link: Link): boolean {
    return this.#heldCount > 0 || this.outbox.flightLink === link;
  }

  handleLost(link: Link, cause: MusterError): void {
    this.#writable = this.#writable.filter((other) => other !== link);
    this.outbox.handleLost(link, cause);
  }

  reply(message: ChirpMessage, content: ChirpContent, options?: ChirpSendOptions): Promise<void> {
    const { synchronous, autoRelease } = this.#context.settings;
    const mustWait = synchronous && this.outbox.flightLink !== undefined;
    const sending = this.#host.send(this, content, options, message.identity);
    // The message ahead may be held by the peer's handler, which awaits its own reply, which waits for this very ack.
    if (mustWait && autoRelease) message.release();
    return sending;
  }

  release(link: Link, frame: ChirpFrame): void {
    if ((frame.flags & WANTS_ACK) !== 0) this.outbox.ack(link, frame.identity);
    if (this.#heldCount-- >= this.#context.settings.slots) {
      for (const waiting of this.#links) waiting.retry();
    }
    this.forgetIfIdle();
  }

  forgetIfIdle(): void {
    if (this.#links.size > 0 || this.#dialling || this.#heldCount > 0 || this.outbox.length > 0) return;
    this.outbox.close();
    this.#host.forget(this);
  }

  /** A link that has stopped for want of a slot may be the one to bring the answer. No handler runs inside a send. */
  #readOn(): void {
    for (const link of this.#links) if (link.isBlocked) this.#context.adapter.clock.defer(() => link.retry());
  }

  #dial(): undefined {
    if (this.#dialling) return;
    this.#dialling = true;
    this.#host.dial(this).catch(this.#context.fail);
  }

  #dispatch(message: ChirpMessage): void {
    const { receive, settings } = this.#context;
    try {
      const result = receive?.(message);
      const releases = settings.autoRelease || receive === undefined;
      if (isThenable(result)) {
        Promise.resolve(result).then(
          releases ? () => message.release() : undefined,
          (thrown) => this.#handleThrow(message, thrown),
        ).catch(this.#context.fail);
        return;
      }
      if (!releases) return;
    } catch (thrown) {
      return this.#handleThrow(message, thrown);
    }
    message.release();
  }

  /** The protocol has no negative ack, and a slot that stayed taken would silence the peer for good. */
  #handleThrow(message: ChirpMessage, thrown: unknown): void {
    this.#context.logger.error(`The handler of a message from ${message.from} failed: ${reasonOf(thrown)}`);
    message.release();
  }
}

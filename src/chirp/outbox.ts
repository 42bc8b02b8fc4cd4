/** Everything that is written to one peer: its send queue, the message in flight, and the serials. */
import { abortError, MusterError } from "../base/errors.ts";
import { Queue } from "../base/queue.ts";
import { MovingDeadline } from "./moving_deadline.ts";
import type { NodeContext } from "./context.ts";
import { ACK, type Body, EMPTY, frameBytes, IDENTITY_BYTES, NOOP, sameIdentity, WANTS_ACK } from "./frame.ts";
import type { Link } from "./link.ts";

const SENT = Promise.resolve();
const NO_BODY: Body = { identity: new Uint8Array(IDENTITY_BYTES), header: EMPTY, data: EMPTY };

interface Send {
  /** `NO_BODY` once its caller has given up. */
  body: Body;
  readonly resolve: () => void;
  readonly reject: (error: MusterError) => void;
}

/** What an outbox needs from its peer. */
export interface OutboxOwner {
  readonly address: string;
  /** The link to write to. Without one, connecting begins, and `pump` or `failQueued` follows. */
  link(): Link | undefined;
  /** A message has left, and its ack is due. */
  launched(): void;
}

export class PeerOutbox {
  readonly #context: NodeContext;
  readonly #route: OutboxOwner;
  readonly #queue = new Queue<Send>();
  /** The deadline of the ack in synchronous mode, and otherwise of the next room to write. */
  readonly #alarm: MovingDeadline;
  #queuedBytes = 0;
  #serial: number;
  #flight?: { readonly send: Send; readonly link: Link };
  /** The link that was given bytes in this turn of the event loop, and how many. */
  #turnLink?: Link;
  #turnBytes = 0;

  constructor(context: NodeContext, route: OutboxOwner) {
    this.#context = context;
    this.#route = route;
    this.#alarm = new MovingDeadline(context.adapter.clock, () => this.#handleTimeout());
    this.#serial = context.identities.next().subarray(0, 4).reduce((serial, byte) => serial * 256 + byte);
  }

  /** Sends that have not settled. */
  get length(): number {
    return this.#queue.length + (this.#flight === undefined ? 0 : 1);
  }

  /** The link whose message awaits its ack. */
  get flightLink(): Link | undefined {
    return this.#flight?.link;
  }

  /** Throws `overloaded` when the queue is full. */
  send(body: Body, signal?: AbortSignal): Promise<void> {
    const { settings } = this.#context;
    if (!settings.synchronous && this.#queue.length === 0) {
      const link = this.#route.link();
      if (link !== undefined && this.#hasRoom(link)) {
        this.#pipeline(link, body);
        return SENT;
      }
    }
    const { length } = this.#queue;
    if (
      length >= settings.maxQueuedMessages ||
      (length > 0 && this.#queuedBytes + frameBytes(body) > settings.maxQueuedBytes)
    ) {
      const remedy = `await each send, or raise "maxQueuedMessages" and "maxQueuedBytes"`;
      throw new MusterError("overloaded", `${length} messages wait for ${this.#route.address} already: ${remedy}`);
    }
    return new Promise((resolve, reject) => {
      const send = { body, resolve, reject };
      this.#queue.push(signal === undefined ? send : this.#abortable(send, signal));
      this.#queuedBytes += frameBytes(body);
      this.pump();
    });
  }

  /** Acknowledges a message on the link that brought it, ahead of all that is queued. */
  ack(link: Link, identity: Uint8Array): void {
    link.append({ identity, header: EMPTY, data: EMPTY }, this.#nextSerial(), ACK);
    link.flushAck();
  }

  /** Writes as much of the queue as may leave now. */
  pump(): void {
    while (this.#queue.length > 0 && this.#flight === undefined) {
      if (this.#queue.peek()!.body === NO_BODY) {
        this.#shift();
        continue;
      }
      const link = this.#route.link();
      if (link === undefined) return this.#alarm.clear();
      if (this.#context.settings.synchronous) return this.#launch(link, this.#shift());
      if (!this.#hasRoom(link)) {
        if (!this.#alarm.isSet) this.#alarm.set(this.#context.settings.timeoutMs);
        return;
      }
      const send = this.#shift();
      this.#alarm.clear();
      this.#pipeline(link, send.body);
      send.resolve();
    }
    if (this.#flight === undefined) this.#alarm.clear();
  }

  /** A stray ack is ignored. libchirp may send one on any of a peer's connections. */
  handleAck(identity: Uint8Array): void {
    if (this.#flight === undefined || !sameIdentity(identity, this.#flight.send.body.identity)) return;
    this.#flight.send.resolve();
    this.#flight = undefined;
    this.pump();
  }

  /** Fails the message in flight on `link`. Those behind it have not left, so they go on over another. */
  handleLost(link: Link, cause: MusterError): void {
    if (this.#flight?.link === link) {
      const message = `The connection with ${this.#route.address} closed before the ack came: ${cause.message}`;
      this.#failFlight(new MusterError(cause.code, message, { cause: cause.cause, delivered: "maybe" }));
    }
    this.pump();
  }

  /** Rejects every send that has not left. */
  failQueued(error: MusterError): void {
    while (this.#queue.length > 0) this.#shift().reject(error);
  }

  /** Rejects every send and frees the timer. */
  close(): void {
    const message = "The chirp node was closed: await sends before closing it";
    if (this.#queue.length > 0) this.failQueued(new MusterError("closed", message));
    if (this.#flight !== undefined) this.#failFlight(new MusterError("closed", message, { delivered: "maybe" }));
    this.#alarm.stop();
  }

  #launch(link: Link, send: Send): void {
    this.#flight = { send, link };
    this.#keepAlive(link);
    link.append(send.body, this.#nextSerial(), WANTS_ACK);
    link.flush();
    this.#alarm.set(this.#context.settings.timeoutMs);
    this.#route.launched();
  }

  /** One buffer a turn, so that a loop of awaited sends lets sockets and timers run. */
  #hasRoom(link: Link): boolean {
    if (this.#turnLink === undefined) return link.bufferedBytes < this.#context.settings.bufferBytes;
    return this.#turnLink === link && this.#turnBytes < this.#context.settings.bufferBytes;
  }

  #pipeline(link: Link, body: Body): void {
    if (this.#turnLink === undefined) {
      this.#turnLink = link;
      this.#keepAlive(link);
      this.#context.adapter.clock.defer(this.#endTurn);
    }
    link.append(body, this.#nextSerial(), 0);
    this.#turnBytes += frameBytes(body);
  }

  readonly #endTurn = (): void => {
    this.#turnLink?.flush();
    this.#turnLink = undefined;
    this.#turnBytes = 0;
    this.pump();
  };

  #keepAlive(link: Link): void {
    if (link.isStale) link.append(NO_BODY, this.#nextSerial(), NOOP);
  }

  #handleTimeout(): void {
    const link = this.#flight?.link;
    const what = link === undefined ? "has taken no bytes" : "has not acknowledged a message";
    const message =
      `${this.#route.address} ${what} for ${this.#context.settings.timeoutMs} ms: check its handler, or raise "timeout"`;
    this.#failFlight(new MusterError("timeout", message, { delivered: "maybe" }));
    this.failQueued(new MusterError("timeout", message));
    // The connection may be dead, and a late ack on it could pass for that of a reply with the same identity.
    link?.fail(new MusterError("timeout", "an ack did not come in time"));
  }

  #failFlight(error: MusterError): void {
    this.#flight?.send.reject(error);
    this.#flight = undefined;
  }

  #abortable({ body, resolve, reject }: Send, signal: AbortSignal): Send {
    const abort = (): void => {
      const flying = this.#flight?.send === send;
      reject(abortError(`Sending to ${this.#route.address}`, signal, flying ? "maybe" : "no"));
      if (flying) return;
      this.#queuedBytes -= frameBytes(send.body) - frameBytes(NO_BODY);
      send.body = NO_BODY;
    };
    const send: Send = {
      body,
      resolve() {
        signal.removeEventListener("abort", abort);
        resolve();
      },
      reject(error) {
        signal.removeEventListener("abort", abort);
        reject(error);
      },
    };
    signal.addEventListener("abort", abort, { once: true });
    return send;
  }

  #shift(): Send {
    const send = this.#queue.shift()!;
    this.#queuedBytes -= frameBytes(send.body);
    return send;
  }

  #nextSerial(): number {
    return this.#serial = (this.#serial + 1) >>> 0;
  }
}

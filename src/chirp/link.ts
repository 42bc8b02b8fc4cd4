/** One connection: its handshake, its frames in both directions, and its end when idle. */
import type { Connection } from "../base/adapter.ts";
import { formatAddress } from "../base/address.ts";
import { MusterError } from "../base/errors.ts";
import { Queue } from "../base/queue.ts";
import { MovingDeadline } from "./moving_deadline.ts";
import type { NodeContext } from "./context.ts";
import { type Body, type ChirpFrame, encodeHandshake, frameBytes, type Handshake } from "./frame.ts";
import { FrameReader } from "./frame_reader.ts";
import { FrameWriter } from "./frame_writer.ts";

/** A peer awaits each ack before it asks for another, so this many unread ones mean that it does not read at all. */
const MAX_UNREAD_ACKS = 65_536;

/** Who hears from a link once the handshake has come. */
export interface LinkOwner {
  /** Returns false if it needs a slot, and there is none or it is not `first` in line. The link keeps it until `retry`. */
  handleFrame(link: Link, frame: ChirpFrame, first: boolean): boolean;
  /** Whether an ack or a reply is due from the peer. Neither needs a slot, but it may lie behind messages that do. */
  readonly expectsAnswer: boolean;
  handleWritable(): void;
  /** Whether a message that travelled on the link still awaits its ack or its release. */
  isUsing(link: Link): boolean;
  /** The link can no longer be written to. `cause` completes the sentence "The connection closed because ...". */
  handleLost(link: Link, cause: MusterError): void;
}

/** How a link begins and ends. */
export interface LinkEvents {
  greeted(link: Link): LinkOwner;
  /** The socket is closed and every frame is handed over. Called once. */
  finished(link: Link, cause: MusterError): void;
}

export class Link {
  /** The peer's IP address. */
  readonly host: string;
  readonly #context: NodeContext;
  readonly #connection: Connection;
  readonly #events: LinkEvents;
  readonly #reader: FrameReader;
  readonly #writer: FrameWriter;
  /** The deadline of the handshake, then of idleness, then of the peer's close. */
  readonly #alarm: MovingDeadline;
  /** Messages that wait for a slot. There is one at most, unless the link has read on to find an answer. */
  #waiting = new Queue<ChirpFrame>();
  #waitingBytes = 0;
  #paused = false;
  #handshake?: Handshake;
  #from = "";
  #owner?: LinkOwner;
  #lost?: MusterError;
  #closed = false;
  #finished = false;
  #deaf = false;
  #reading = false;
  #activeMs = 0;
  #unreadAcks = 0;

  constructor(context: NodeContext, connection: Connection, events: LinkEvents) {
    const { adapter, settings } = context;
    this.host = connection.remote.host;
    this.#context = context;
    this.#connection = connection;
    this.#events = events;
    this.#reader = new FrameReader(settings.maxMessageBytes);
    this.#writer = new FrameWriter(connection, settings.bufferBytes);
    this.#alarm = new MovingDeadline(adapter.clock, () => this.#handleAlarm());
    this.#alarm.set(settings.connectTimeoutMs);
    connection.start({
      data: (chunk) => {
        if (this.#deaf) return;
        this.#reader.push(chunk);
        this.#read();
      },
      drain: () => {
        this.#unreadAcks = 0;
        this.#touch();
        this.#owner?.handleWritable();
      },
      close: (error) => {
        this.#closed = true;
        this.#lose(new MusterError("unreachable", error?.message ?? "the peer closed it", { cause: error }));
        this.#finishIfDone();
      },
    });
    connection.write(encodeHandshake(context.self));
  }

  /** Absent until it has arrived. */
  get handshake(): Handshake | undefined {
    return this.#handshake;
  }

  /** Where the peer says that it listens. */
  get from(): string {
    return this.#from;
  }

  get bufferedBytes(): number {
    return this.#connection.bufferedBytes;
  }

  /** Whether a message on this link waits for a slot. */
  get isBlocked(): boolean {
    return this.#waiting.length > 0;
  }

  /** Whether the peer may be about to close this link as idle. */
  get isStale(): boolean {
    return this.#context.adapter.clock.now() - this.#activeMs > this.#context.settings.reuseMs * 0.75;
  }

  append(body: Body, serial: number, flags: number): void {
    if (this.#lost === undefined) this.#writer.append(body, serial, flags);
  }

  /** Writes what was appended. While a chunk is being read, that waits until its end, so that answers share a write. */
  flush(): void {
    if (this.#reading) return;
    this.#writer.flush();
    this.#touch();
  }

  /** Flushes an ack. Acks wait for nothing, so this is what bounds them. */
  flushAck(): void {
    if (this.#connection.bufferedBytes > 0 && ++this.#unreadAcks > MAX_UNREAD_ACKS) {
      return this.fail(new MusterError("protocol", "it asks for acks and does not read them"));
    }
    this.flush();
  }

  /** Offers the frames that found no slot again, and reads on. */
  retry(): void {
    if (!this.isBlocked || this.#reading) return;
    this.#read();
    this.#finishIfDone();
  }

  /** Drops every frame from now on. */
  stopListening(): void {
    this.#deaf = true;
    this.#waiting = new Queue();
  }

  /** Closes at once. */
  fail(cause: MusterError): void {
    this.stopListening();
    this.#connection.destroy();
    this.#lose(cause);
    this.#finishIfDone();
  }

  /** Closes after what was written has left, and ignores what still comes. */
  close(cause: MusterError): void {
    if (this.#handshake === undefined) return this.fail(cause);
    this.stopListening();
    this.#connection.resume();
    this.#end(cause);
    this.#finishIfDone();
  }

  #read(): void {
    let wantsMore = true;
    this.#reading = true;
    try {
      const owner = this.#owner ?? this.#greet();
      if (owner !== undefined) wantsMore = this.#handOver(owner);
    } catch (cause) {
      if (!(cause instanceof MusterError)) throw cause;
      this.#context.complain(`Closing the connection with ${this.#from} because ${cause.message}`);
      this.#writer.flush();
      this.fail(cause);
    } finally {
      this.#reading = false;
    }
    this.flush();
    if (this.#paused !== wantsMore) return;
    this.#paused = !wantsMore;
    this.#connection[wantsMore ? "resume" : "pause"]();
  }

  /** Hands over every frame that the owner takes, and says whether to read more. */
  #handOver(owner: LinkOwner): boolean {
    const { maxQueuedMessages, maxQueuedBytes } = this.#context.settings;
    const waiting = this.#waiting;
    while (!this.#deaf) {
      if (waiting.length > 0) {
        if (owner.handleFrame(this, waiting.peek()!, true)) {
          this.#waitingBytes -= frameBytes(waiting.shift()!);
          continue;
        }
        const isFull = waiting.length >= maxQueuedMessages || this.#waitingBytes >= maxQueuedBytes;
        if (isFull || !owner.expectsAnswer) return false;
      }
      const frame = this.#reader.frame();
      if (frame === undefined) break;
      if (owner.handleFrame(this, frame, waiting.length === 0)) continue;
      waiting.push(frame);
      this.#waitingBytes += frameBytes(frame);
    }
    return true;
  }

  #greet(): LinkOwner | undefined {
    this.#handshake = this.#reader.handshake();
    if (this.#handshake === undefined) return undefined;
    this.#from = formatAddress({ host: this.host, port: this.#handshake.port });
    this.#touch();
    return this.#owner = this.#events.greeted(this);
  }

  #touch(): void {
    if (this.#handshake === undefined || this.#lost !== undefined) return;
    this.#activeMs = this.#context.adapter.clock.now();
    this.#alarm.set(this.#context.settings.reuseMs);
  }

  #handleAlarm(): void {
    if (this.#lost !== undefined) return this.#connection.destroy();
    if (this.#owner === undefined) return this.fail(new MusterError("timeout", "no handshake came in time"));
    if (this.isBlocked || this.#owner.isUsing(this)) this.#alarm.set(this.#context.settings.reuseMs);
    else this.#end(new MusterError("unreachable", "it was idle"));
  }

  #end(cause: MusterError): void {
    if (this.#lost !== undefined) return;
    this.#writer.flush();
    this.#connection.end();
    this.#alarm.set(this.#context.settings.timeoutMs);
    this.#lose(cause);
  }

  #lose(cause: MusterError): void {
    if (this.#lost !== undefined) return;
    this.#lost = cause;
    this.#owner?.handleLost(this, cause);
  }

  /** Frames that arrived before the close still wait for their slots. */
  #finishIfDone(): void {
    if (!this.#closed) return;
    this.#alarm.stop();
    if (this.#finished || this.isBlocked) return;
    this.#finished = true;
    this.#events.finished(this, this.#lost!);
  }
}

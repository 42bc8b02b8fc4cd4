/**
 * The way out to one address: a queue, and a connection that is dialled when there is something to send. Only receipts
 * come back on it. Without them, a connection to a host that vanished would swallow frames for many minutes, and one
 * that sat out a partition would wait for the kernel's ever rarer retransmissions.
 *
 * A proxy accepts first, and closes when it finds nobody behind it. So connections that keep closing before any receipt
 * count as refusals.
 */
import type { Connection, Endpoint, TlsOptions } from "../base/adapter.ts";
import { MusterError, reasonOf } from "../base/errors.ts";
import { type CarrierContext, joinFrames } from "./carrier.ts";
import { DIAL_TIMEOUT_MS, dialPeer } from "./dial.ts";
import { waitAtMost } from "./sweeper.ts";

/** What may wait for one peer, here and in the adapter. Beyond it frames are dropped, and the protocol repairs. */
export const LINK_BUFFER_BYTES: number = 16 * 1024 * 1024;
/** Frames are copied together up to this size; a longer one is cheaper to write as it is. */
const JOIN_BYTES = 32 * 1024;
/** A connection that lasted this long was a success, and one that broke this lately may belong to a dying process. */
const SETTLED_MS = 1000;
/** A port that refuses may open at any moment, and asking is cheap. */
const MAX_REFUSED_PAUSE_MS = 32;
const MAX_PAUSE_MS = 500;
/** A member sends a receipt sooner than this, and a dying one closes fewer connections in a row. */
const REJECTED_MS = 3000;
const REJECTED_CLOSES = 4;
const CLOSE_DIAL_MS = 100;
const CLOSE_WRITE_MS = 500;
/** Longer than an acceptor waits for a valid frame, so that a rejection is not taken for a stall. */
const STALLED_SWEEPS = 7;
const TLS_ALERT = 0x15;
/** The byte that tells a dialler that its frames are being read. */
export const RECEIPT = 0x06;
/** A link that sends nothing for this many sweeps is closed. */
export const IDLE_SWEEPS = 30;

/** What a link reports. */
export interface LinkReports {
  broken(address: string): void;
  /** `forMs` is how long the port has refused every dial. */
  refused(address: string, forMs: number): void;
}

export class TcpLink {
  readonly #context: CarrierContext;
  readonly #receiver: LinkReports;
  readonly #address: string;
  readonly #endpoint: Endpoint;
  readonly #tls: TlsOptions | undefined;
  #queue: Uint8Array[] = [];
  #queueBytes = 0;
  #connection: Connection | undefined;
  /** Set during a dial and the pause before it. */
  #cancelDial: (() => void) | undefined;
  #failures = 0;
  /** Connections in a row that closed without a receipt. */
  #unwelcomed = 0;
  /** A member has read from this link at some time, so the settings of the two ends are not to blame for a close. */
  #everWelcomed = false;
  #refusedSinceMs: number | undefined;
  /** When the first write was that no receipt has followed. */
  #unreadSinceMs = 0;
  /** This end has given the connection up. */
  #stalled = false;
  #dialAtMs = -Infinity;
  #brokeAtMs = -Infinity;
  #idleSweeps = 0;
  /** Sweeps since the first write that no receipt has followed. */
  #unreadSweeps: number | undefined;
  #closing = false;
  /** Tells `close` that the dial or the connection has ended. */
  #settled: (() => void) | undefined;

  /** Makes a link that has not dialled yet. */
  constructor(context: CarrierContext, receiver: LinkReports, address: string, endpoint: Endpoint, tls?: TlsOptions) {
    this.#context = context;
    this.#receiver = receiver;
    this.#address = address;
    this.#endpoint = endpoint;
    this.#tls = tls;
  }

  /** Bytes that wait here or in the adapter. */
  get queuedBytes(): number {
    return this.#queueBytes + (this.#connection?.bufferedBytes ?? 0);
  }

  /** Queues a frame for the next `flush`, or drops it if the link is full. */
  enqueue(frame: Uint8Array): void {
    this.#idleSweeps = 0;
    if (this.queuedBytes + frame.length > LINK_BUFFER_BYTES) {
      return this.#context.diagnosis.report("link-full", this.#address);
    }
    this.#queue.push(frame);
    this.#queueBytes += frame.length;
  }

  /** Writes the queue, or sees to it that a dial is under way. */
  flush(): void {
    if (this.#queue.length === 0) return;
    const connection = this.#connection;
    if (connection) {
      if (this.#unreadSweeps === undefined) this.#awaitReceipt();
      joinFrames(this.#takeQueue(), JOIN_BYTES, (run) => connection.write(run));
    } else if (!this.#cancelDial) {
      const { clock } = this.#context.adapter;
      const pauseMs = this.#dialAtMs - clock.now();
      if (pauseMs > 0) this.#cancelDial = clock.after(pauseMs, () => this.#dial());
      else this.#dial();
    }
  }

  /** Ages the link by one sweep. Returns false once it is idle and has been destroyed. */
  sweep(): boolean {
    if (++this.#idleSweeps > IDLE_SWEEPS) {
      this.#destroy();
      return false;
    }
    if (this.#unreadSweeps !== undefined && ++this.#unreadSweeps > STALLED_SWEEPS) this.#giveUpConnection();
    return true;
  }

  /** Gives up a connection that has owed a receipt for `lateMs`. A firewall may have forgotten it. */
  redial(lateMs: number): void {
    const owedMs = this.#context.adapter.clock.now() - this.#unreadSinceMs;
    if (this.#unreadSweeps !== undefined && owedMs > lateMs) this.#giveUpConnection();
  }

  /** Hands over what is queued, within a short limit, and reports nothing more. */
  async close(): Promise<void> {
    const { clock } = this.#context.adapter;
    const settled = (): Promise<void> => new Promise((resolve) => this.#settled = resolve);
    this.#closing = true;
    this.flush();
    if (this.#cancelDial) await waitAtMost(clock, CLOSE_DIAL_MS, settled());
    if (this.#connection) {
      this.#connection.end();
      await waitAtMost(clock, CLOSE_WRITE_MS, settled());
    }
    this.#destroy();
  }

  #destroy(): void {
    this.#closing = true;
    this.#cancelDial?.();
    this.#connection?.destroy();
    this.#takeQueue();
  }

  #awaitReceipt(): void {
    this.#unreadSweeps = 0;
    this.#unreadSinceMs = this.#context.adapter.clock.now();
  }

  #giveUpConnection(): void {
    if (!this.#connection || this.#stalled) return;
    this.#stalled = true;
    // A peer that has never taken a frame may only be busy the first time.
    const ignored = !this.#everWelcomed && this.#brokeAtMs > -Infinity;
    this.#context.diagnosis.report(ignored ? "rejected" : "link-stalled", this.#address);
    this.#connection.destroy();
  }

  #takeQueue(): Uint8Array[] {
    const queue = this.#queue;
    this.#queue = [];
    this.#queueBytes = 0;
    return queue;
  }

  #dial(): void {
    const { adapter } = this.#context;
    const attempt = new AbortController();
    const cancelTimer = adapter.clock.after(DIAL_TIMEOUT_MS, () => {
      attempt.abort();
      this.#dialFailed(new MusterError("timeout", `no answer in ${DIAL_TIMEOUT_MS} ms`));
    });
    this.#cancelDial = () => {
      cancelTimer();
      attempt.abort();
    };
    const accepted = (): void => this.#context.sense(this.#address, "likely");
    const options = { signal: attempt.signal, tls: this.#tls, accepted };
    dialPeer(this.#context, this.#address, this.#endpoint, options).then((connection) => {
      cancelTimer();
      if (!attempt.signal.aborted) return this.#opened(connection);
      connection.start({ data() {}, close() {} });
      connection.destroy();
    }, (error) => {
      cancelTimer();
      if (!attempt.signal.aborted) this.#dialFailed(error);
    }).catch(this.#context.fail);
  }

  #opened(connection: Connection): void {
    const { clock } = this.#context.adapter;
    const openedAtMs = clock.now();
    let welcomed = false;
    this.#cancelDial = undefined;
    this.#connection = connection;
    this.#stalled = false;
    connection.start({
      data: (chunk) => {
        if (chunk.some((byte) => byte !== RECEIPT)) {
          this.#context.diagnosis.report(chunk[0] === TLS_ALERT ? "missing-tls" : "malformed", this.#address);
          return connection.destroy();
        }
        welcomed = this.#everWelcomed = true;
        this.#unreadSweeps = undefined;
        if (connection.bufferedBytes > 0) this.#awaitReceipt();
      },
      close: () => this.#closed(welcomed, clock.now() - openedAtMs),
    });
    this.flush();
    this.#context.sense(this.#address, "likely");
    this.#settled?.();
  }

  #closed(welcomed: boolean, livedMs: number): void {
    const { adapter, diagnosis } = this.#context;
    this.#connection = this.#unreadSweeps = undefined;
    if (this.#closing) return this.#settled?.();
    this.#brokeAtMs = adapter.clock.now();
    const rejected = !welcomed && !this.#stalled;
    const prompt = livedMs < REJECTED_MS;
    if (rejected) this.#unwelcomed++;
    else [this.#unwelcomed, this.#refusedSinceMs] = [0, undefined];
    const refused = prompt && this.#unwelcomed >= REJECTED_CLOSES;
    if (rejected && (!prompt || (refused && !this.#everWelcomed))) {
      // Under TLS 1.3 a client whose certificate is refused sees only a close, and sees it at once.
      diagnosis.report(this.#tls && prompt ? "tls-failed" : "rejected", this.#address);
    }
    if (welcomed || livedMs >= SETTLED_MS) this.#failures = 0;
    this.#backOff(MAX_PAUSE_MS);
    this.#receiver.broken(this.#address);
    if (refused) this.#refused();
  }

  #dialFailed(error: unknown): void {
    const { adapter, diagnosis, sense } = this.#context;
    const code = error instanceof MusterError ? error.code : undefined;
    this.#cancelDial = undefined;
    this.#takeQueue();
    if (this.#closing) return this.#settled?.();
    this.#backOff(code === "refused" ? MAX_REFUSED_PAUSE_MS : MAX_PAUSE_MS);
    if (code === "refused" || code === "timeout") this.#unwelcomed = 0;
    if (code === "refused") return this.#refused();
    if (code === "timeout") this.#refusedSinceMs = undefined;
    if (code === "tls-failed") sense(this.#address, "absent");
    // Under TLS, a proxy's close ends the handshake.
    if (code === "tls-failed" && this.#everWelcomed && ++this.#unwelcomed >= REJECTED_CLOSES) this.#refused();
    // A dying process can reset a dial that its kernel had begun to accept. The next one will be refused.
    if (adapter.clock.now() - this.#brokeAtMs < SETTLED_MS) return this.#receiver.broken(this.#address);
    diagnosis.report(code === "tls-failed" ? code : "dial-failed", this.#address, reasonOf(error));
  }

  #refused(): void {
    const nowMs = this.#context.adapter.clock.now();
    this.#receiver.refused(this.#address, nowMs - (this.#refusedSinceMs ??= nowMs));
  }

  /** The first two redials are immediate, which is what finds a killed process within milliseconds. */
  #backOff(limitMs: number): void {
    const pauseMs = ++this.#failures <= 2 ? 0 : Math.min(limitMs, 2 ** (this.#failures - 2));
    this.#dialAtMs = this.#context.adapter.clock.now() + pauseMs;
  }
}

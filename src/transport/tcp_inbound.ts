/** The accepted connections. They bring frames and never carry any out, so none can capture a route. */
import type { Connection } from "../base/adapter.ts";
import { senderOf } from "../wire/frame.ts";
import { FrameDecoder } from "../wire/frame_decoder.ts";
import { type CarrierContext, type FrameReceiver, MAX_PEERS } from "./carrier.ts";
import { type DropReason, foreignProtocol } from "./diagnosis.ts";
import { IDLE_SWEEPS, RECEIPT } from "./tcp_link.ts";

/** The most connections that have not shown a valid frame yet. One more closes the oldest. */
export const MAX_STRANGERS = 256;
/** What their unfinished frames may take together. */
const STRANGER_BYTES = 16 * 1024 * 1024;
/** `muster doctor` tells a member on TCP by this wait. */
const STRANGER_SWEEPS = 5;
/** The dialler closes an idle connection long before this, unless its host is gone. */
const SILENT_SWEEPS = 2 * IDLE_SWEEPS;

interface Inbound {
  readonly connection: Connection;
  readonly decoder: FrameDecoder;
  /** Since it was accepted for a stranger, since its last bytes for a member. */
  sweeps: number;
  /** The id in its first valid frame. */
  member?: string;
}

export class TcpInbound {
  readonly #context: CarrierContext;
  readonly #receiver: FrameReceiver;
  readonly #frameLimitBytes: number;
  readonly #strangers = new Set<Inbound>();
  readonly #members = new Set<Inbound>();
  readonly #secured: boolean;
  #closed = false;

  /** Makes an empty set whose frames go to `receiver`. */
  constructor(context: CarrierContext, receiver: FrameReceiver, frameLimitBytes: number, secured: boolean) {
    this.#context = context;
    this.#receiver = receiver;
    this.#frameLimitBytes = frameLimitBytes;
    this.#secured = secured;
  }

  /** Starts reading a connection. */
  accept(connection: Connection): void {
    const decoder = new FrameDecoder(this.#frameLimitBytes, this.#context.pool);
    const inbound: Inbound = { connection, decoder, sweeps: 0 };
    const emit = (frame: Uint8Array): void => {
      const sender = this.#receiver.frame(frame, connection.remote);
      if (!this.#strangers.has(inbound)) return;
      // A foreign member would take an open connection for a busy member of its own cluster, and wait for that. Under
      // TLS it would take a close for a refused certificate.
      if (sender === "member") this.#welcome(inbound, senderOf(frame));
      else if (sender === "foreign" && !this.#secured) this.#drop(inbound);
    };
    const read = (chunk: Uint8Array, borrowed: boolean): void => {
      const fault = inbound.decoder.push(chunk, emit, borrowed);
      if (fault) this.#drop(inbound, fault === "malformed" ? foreignProtocol(chunk) : fault);
      else if (this.#members.has(inbound)) inbound.sweeps = 0;
      else this.#limitStrangerBytes();
    };
    this.#strangers.add(inbound);
    connection.start({
      data: (chunk) => read(chunk, false),
      borrow: (chunk) => read(chunk, true),
      close: () => {
        if (this.#forget(inbound) && inbound.decoder.heldBytes > 0) {
          this.#context.diagnosis.report("truncated", connection.remote);
        }
      },
    });
    if (this.#closed) this.#drop(inbound);
    else if (this.#strangers.size > MAX_STRANGERS) {
      const [oldest] = this.#strangers;
      this.#drop(oldest, "too-many-connections");
    }
  }

  /** Whether a connection from `member` is open, and has brought bytes since the sweep before the last. */
  hears(member: string): boolean {
    for (const inbound of this.#members) if (inbound.member === member && inbound.sweeps <= 1) return true;
    return false;
  }

  /** Sends receipts, and closes the connections whose time is up. */
  sweep(): void {
    for (const inbound of this.#strangers) {
      if (++inbound.sweeps > STRANGER_SWEEPS) this.#drop(inbound, "handshake-timeout");
    }
    for (const inbound of this.#members) {
      if (inbound.sweeps === 0 && inbound.connection.bufferedBytes === 0) {
        inbound.connection.write(Uint8Array.of(RECEIPT));
      }
      if (++inbound.sweeps > SILENT_SWEEPS) this.#drop(inbound);
    }
  }

  /** Closes every connection, and any that is accepted later. */
  close(): void {
    this.#closed = true;
    for (const inbound of [...this.#strangers, ...this.#members]) this.#drop(inbound);
  }

  #welcome(inbound: Inbound, member: string): void {
    if (this.#members.size >= MAX_PEERS) return this.#drop(inbound, "too-many-connections");
    this.#strangers.delete(inbound);
    this.#members.add(inbound);
    inbound.member = member;
    // At once, or a dialler whose connections keep being reset would take each for a failure, and pause ever longer.
    inbound.connection.write(Uint8Array.of(RECEIPT));
  }

  #limitStrangerBytes(): void {
    let totalBytes = 0;
    let largest: Inbound | undefined;
    for (const inbound of this.#strangers) {
      totalBytes += inbound.decoder.heldBytes;
      if (!largest || inbound.decoder.heldBytes > largest.decoder.heldBytes) largest = inbound;
    }
    if (largest && totalBytes > STRANGER_BYTES) this.#drop(largest, "too-many-connections");
  }

  #drop(inbound: Inbound, reason?: DropReason): void {
    if (this.#forget(inbound) && reason) this.#context.diagnosis.report(reason, inbound.connection.remote);
    inbound.connection.destroy();
  }

  #forget(inbound: Inbound): boolean {
    return this.#strangers.delete(inbound) || this.#members.delete(inbound);
  }
}

/**
 * One end of a simulated TCP connection. Bytes pass from `#unsent` (the program's buffer) over `#wire` to the peer's
 * `#unread`, and count against the window until the peer's program has read them.
 */
import type { Connection, ConnectionHandlers, Endpoint } from "../base/adapter.ts";
import { MusterError } from "../base/errors.ts";
import type { Program, Resource } from "./program.ts";

const MAX_CHUNK_BYTES = 65_536;

/** Bytes, the end of the stream, or its abortion. */
type TcpSegment = Uint8Array | "end" | "reset";

export class TcpSocket implements Connection, Resource {
  readonly remote: Endpoint;
  bufferedBytes = 0;
  readonly program: Program;
  /** The other end dialled. */
  readonly accepted: boolean;
  peer!: TcpSocket;
  readonly #unsent: { bytes: Uint8Array; delayMs: number }[] = [];
  readonly #wire: { segment: TcpSegment; dueMs: number }[] = [];
  readonly #unread: TcpSegment[] = [];
  #handlers: ConnectionHandlers | undefined;
  #windowUsedBytes = 0;
  #writing: "open" | "ending" | "ended" = "open";
  #paused = false;
  #closed = false;
  #retrying = false;
  #forgotten = false;

  constructor(program: Program, remote: Endpoint, accepted = false) {
    this.accepted = accepted;
    this.program = program;
    this.remote = remote;
    program.resources.add(this);
  }

  start(handlers: ConnectionHandlers): void {
    this.#handlers = handlers;
    if (this.#unread.length > 0) this.program.soon(this.#read);
  }

  write(bytes: Uint8Array): void {
    if (this.#writing !== "open" || bytes.length === 0) return;
    // A filter may keep what it is shown, while the writer may reuse its bytes once the peer has them.
    const packet = { protocol: "tcp", from: this.peer.remote, to: this.remote, bytes: new Uint8Array(bytes) } as const;
    const passed = this.program.network.screen(packet);
    if (!passed) return this.reset();
    // A filter may have crashed the writer.
    if (this.#closed || passed.bytes.length === 0) return;
    // The writer's own bytes wait, as in a real socket, so that it shows if they are reused too soon.
    this.#unsent.push(sameBytes(passed.bytes, bytes) ? { ...passed, bytes } : passed);
    this.bufferedBytes += passed.bytes.length;
    this.#fillWindow();
  }

  pause(): void {
    this.#paused = true;
  }

  resume(): void {
    if (this.#paused) this.program.soon(this.#read);
    this.#paused = false;
  }

  end(): void {
    if (this.#writing !== "open") return;
    this.#writing = "ending";
    this.#fillWindow();
  }

  destroy(): void {
    this.#close();
  }

  release(): void {
    this.#close();
  }

  /** Breaks the connection as a middlebox would: what is on the way is lost, and both ends are told. */
  reset(): void {
    for (const end of [this, this.peer]) {
      end.#wire.length = 0;
      end.#writing = "ended";
      end.#close(resetError());
    }
  }

  /** As when a firewall loses its record of the connection: nothing passes any more, and neither end is told. */
  forget(): void {
    for (const end of [this, this.peer]) {
      end.#forgotten = true;
      end.#wire.length = 0;
    }
  }

  #close(error?: Error): void {
    if (this.#closed) return;
    this.#closed = true;
    this.program.resources.delete(this);
    if (!this.program.machine.powered) {
      this.#wire.length = 0;
      // A kernel probes a window that stays shut, and so draws a reset from the machine once that is back.
      const shut = this.peer.#windowUsedBytes >= this.program.network.conditions.bufferBytes;
      if (shut) this.peer.#transmit(new Uint8Array());
    } else if (this.#writing !== "ended") this.#transmit(this.#unread.length > 0 ? "reset" : "end");
    this.#writing = "ended";
    this.#unsent.length = this.#unread.length = this.bufferedBytes = 0;
    this.program.soon(() => this.#handlers ? this.#handlers.close(error) : this.#unread.push("reset"));
  }

  #fillWindow(): void {
    const { conditions, random } = this.program.network;
    while (this.#unsent.length > 0 && this.#windowUsedBytes < conditions.bufferBytes) {
      const { bytes, delayMs } = this.#unsent[0];
      let length = Math.min(bytes.length, MAX_CHUNK_BYTES, conditions.bufferBytes - this.#windowUsedBytes);
      if (random.chance(conditions.splitting)) length = random.integer(1, length);
      if (length === bytes.length) this.#unsent.shift();
      else this.#unsent[0] = { bytes: bytes.subarray(length), delayMs: 0 };
      this.bufferedBytes -= length;
      this.#windowUsedBytes += length;
      // A kernel copies what it takes, and no sooner.
      this.#transmit(new Uint8Array(bytes.subarray(0, length)), delayMs);
    }
    if (this.#writing === "ending" && this.#unsent.length === 0) {
      this.#writing = "ended";
      this.#transmit("end");
    }
  }

  #transmit(segment: TcpSegment, delayMs = 0): void {
    if (this.#forgotten) return;
    const { network } = this.program;
    const travelMs = network.latencyMs() + delayMs;
    this.#wire.push({ segment, dueMs: network.timeline.nowMs + travelMs });
    network.timeline.after(travelMs, this.#arrive);
  }

  readonly #arrive = (): void => {
    const { network, machine } = this.program;
    while (this.#wire.length > 0 && this.#wire[0].dueMs <= network.timeline.nowMs) {
      if (!machine.reaches(this.peer.program.machine)) return this.#retryLater();
      this.peer.#receive(this.#wire.shift()!.segment);
    }
  };

  #retryLater(): void {
    if (this.#retrying || (this.#closed && this.peer.#closed)) return;
    this.#retrying = true;
    const { timeline, conditions } = this.program.network;
    timeline.after(conditions.retransmit, () => {
      this.#retrying = false;
      this.#arrive();
    });
  }

  #receive(segment: TcpSegment): void {
    if (this.#closed) {
      if (segment !== "reset" && !this.peer.#closed) this.#transmit("reset");
      return;
    }
    this.#unread.push(segment);
    if (this.#unread.length === 1) this.program.run(this.#read);
  }

  /** Hands over one segment for each event, so that the program's promises run in between. */
  readonly #read = (): void => {
    if (!this.#handlers || this.#paused || this.#unread.length === 0) return;
    const segment = this.#unread.shift()!;
    if (this.#unread.length > 0) this.program.soon(this.#read);
    if (this.#closed) this.#handlers.close(resetError());
    else if (segment === "end") this.#close();
    else if (segment === "reset") this.#close(resetError());
    else {
      this.peer.#acknowledge(segment.length);
      if (!this.#handlers.borrow) return this.#handlers.data(segment);
      this.#handlers.borrow(segment);
      segment.fill(0);
    }
  };

  /** Opens the window. That takes a packet in the other direction, so a one-way partition stops both in the end. */
  #acknowledge(bytes: number): void {
    if (this.#closed) return;
    const { network, machine } = this.program;
    if (!this.peer.program.machine.reaches(machine)) {
      network.timeline.after(network.conditions.retransmit, () => this.#acknowledge(bytes));
      return;
    }
    this.#windowUsedBytes -= bytes;
    if (this.bufferedBytes === 0) return;
    this.program.soon(() => {
      if (this.bufferedBytes === 0) return;
      this.#fillWindow();
      if (this.bufferedBytes === 0) this.#handlers?.drain?.();
    }, network.latencyMs());
  }
}

function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  if (a.length !== b.length) return false;
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return false;
  return true;
}

function resetError(): MusterError {
  return new MusterError("unreachable", "The connection was reset");
}

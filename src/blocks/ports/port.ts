/** A port, and the side of it that only its `Ports` sees. */
import type { Member } from "../../api/member.ts";
import type { Scope } from "../../channel/scope.ts";
import { checkKeys } from "../../base/checks.ts";
import { MusterError } from "../../base/errors.ts";
import { Queue } from "../../base/queue.ts";
import { type Deferred, deferred } from "../../base/waiting.ts";
import { limitWait, type TimedOptions } from "../common/scopes.ts";

/** Names a port, of this member or of another. It is plain data, so one can be written out. */
export interface PortHandle {
  readonly member: Member;
  readonly port: number;
}

/** Options of a port's `send`. */
export interface PortSendOptions extends TimedOptions {
  /** Resolve only once the datagram is in the port's queue, and reject if that port is closed or full. */
  readonly reliable?: boolean;
}

/** What a port receives. */
export interface Datagram {
  readonly data: Uint8Array;
  /** The port that sent it. */
  readonly from: PortHandle;
  /** Sends to `from`, from the port that received this. */
  reply(data: Uint8Array, options?: PortSendOptions): Promise<void>;
}

/** An open port. Iterating it receives until it is closed. */
export interface Port extends AsyncIterable<Datagram>, Disposable {
  readonly number: number;
  /** How many datagrams found its queue full. */
  readonly dropped: number;
  /** Sends a datagram. Unless it is `reliable`, it may be lost or overtaken, and nobody is told. */
  send(to: PortHandle, data: Uint8Array, options?: PortSendOptions): Promise<void>;
  /** Waits for the next datagram. By default it waits until the port is closed. */
  receive(options?: TimedOptions): Promise<Datagram>;
  /** Frees the number, drops the queue, and fails those who wait as `closed`. Idempotent. */
  close(): void;
}

/** What a port needs of its `Ports`. */
export interface PortContext {
  readonly scope: Pick<Scope, "clock" | "report">;
  readonly queueLength: number;
  send(to: PortHandle, data: Uint8Array, options: PortSendOptions): Promise<void>;
  closed(): void;
}

export class OpenPort implements Port {
  readonly number: number;
  dropped = 0;
  readonly #context: PortContext;
  readonly #queue = new Queue<Datagram>();
  readonly #receivers = new Set<Deferred<Datagram>>();
  #closed = false;

  constructor(number: number, context: PortContext) {
    this.number = number;
    this.#context = context;
  }

  async send(to: PortHandle, data: Uint8Array, options: PortSendOptions = {}): Promise<void> {
    checkKeys(options, ["reliable", "signal", "timeout"], "send");
    if (this.#closed) throw this.#closedError();
    await this.#context.send(to, data, options);
  }

  async receive(options: TimedOptions = {}): Promise<Datagram> {
    checkKeys(options, ["signal", "timeout"], "receive");
    if (this.#closed) throw this.#closedError();
    if (this.#queue.length > 0 && !options.signal?.aborted) return this.#queue.shift()!;
    const receiver = deferred<Datagram>();
    const unlimit = limitWait(this.#context.scope, `Receiving on port ${this.number}`, options, (error) => {
      this.#receivers.delete(receiver);
      receiver.reject(error);
    });
    this.#receivers.add(receiver);
    return await receiver.promise.finally(unlimit);
  }

  async *[Symbol.asyncIterator](): AsyncIterator<Datagram> {
    for (let datagram; (datagram = await this.receive().catch(() => undefined));) yield datagram;
  }

  /** False if the queue is full. */
  offer(from: PortHandle, bytes: Uint8Array): boolean {
    const [receiver] = this.#receivers;
    if (!receiver && this.#queue.length >= this.#context.queueLength) {
      this.dropped++;
      return false;
    }
    const datagram: Datagram = { data: bytes, from, reply: (data, options) => this.send(from, data, options) };
    if (this.#receivers.delete(receiver)) receiver.resolve(datagram);
    else this.#queue.push(datagram);
    return true;
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#queue.extract();
    for (const receiver of this.#receivers) receiver.reject(this.#closedError());
    this.#context.closed();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  #closedError(): MusterError {
    return new MusterError("closed", `Port ${this.number} has been closed: open it again`);
  }
}

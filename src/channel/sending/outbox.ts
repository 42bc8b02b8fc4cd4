import { copyBytes, Slab } from "../../bytes.ts";
import { abortError, MusterError } from "../../errors.ts";
import { onAbort } from "../../waiting.ts";
import { Mode } from "../../wire/bundle.ts";
import { encodeExtras } from "../../wire/extras.ts";
import { costOf, Encoding, type Extras, Lane, MessageKind, type MessageRecord } from "../../wire/message.ts";
import { msgpack } from "../../wire/msgpack.ts";
import type { ParcelReader } from "../../wire/parcel.ts";
import type { Destination } from "../../wire/waybill.ts";
import type { Member } from "../api/member.ts";
import { SYSTEM_SCOPE } from "../namespace.ts";
import type { Grant } from "../receiving/credit_return.ts";
import type { Session } from "../session.ts";
import type { Pacer } from "../stack/pacer.ts";
import { Gate, type Waiter } from "./gate.ts";
import { Packer } from "./packer.ts";
import { StarvationWatch } from "./starvation_watch.ts";

/** What a waiting send takes in memory beyond its messages. */
const WAITER_BYTES = 256;
const waitingPayloads = /* @__PURE__ */ new Slab();
const NO_VALUE = msgpack.encode(undefined);

/** How a send waits. */
export interface PostOptions {
  readonly signal?: AbortSignal;
  /** The send is known to be a handler's. */
  readonly urgent?: boolean;
}

/** Who hears how a wait goes. */
interface HoldOptions extends Pick<PostOptions, "urgent"> {
  readonly settled: (error?: Error) => void;
  /** Called when the messages leave. */
  readonly onLeave?: () => void;
}

/**
 * Lets messages leave as credit allows, and keeps the rest waiting in order.
 *
 * A window admits anything while it has any room, so a message larger than the window cannot block for good. A send that
 * is likely a handler's is urgent, and may overdraw the window by as much again. The sends before it then leave too, to
 * keep the order, but their promises still wait: a producer gains nothing from a handler's overdraft.
 */
export class Outbox {
  readonly packer: Packer;
  waitingSends = 0;
  waitingBytes = 0;
  readonly #session: Session;
  readonly #windowBytes: number;
  readonly #gates = new Map<string, Gate>();
  readonly #byScope = new Map<string, Set<Gate>>();
  readonly #watch: StarvationWatch;
  readonly #pacer: Pacer | undefined;
  /** Unreliable unicasts earn no credit. They give theirs back once the protocol has sent them. */
  readonly #refunds = new Map<Gate, number>();
  #last: Gate | undefined;
  #lastNumber = 0;

  constructor(session: Session) {
    this.#session = session;
    this.#windowBytes = session.settings.limits.windowBytes;
    this.packer = new Packer(session);
    this.#watch = new StarvationWatch(session);
    this.#pacer = session.layers?.pacer;
  }

  get gates(): Iterable<Gate> {
    return this.#gates.values();
  }

  /** The ids of the receivers whose credit the waiting sends lack. */
  get waitingFor(): string[] {
    const blocked = [...this.#gates.values()].filter((gate) => gate.hasWaiters && !gate.shut);
    return [...new Set(blocked.flatMap((gate) => gate.debtors(this.#windowBytes, 0)).map(({ id }) => id))];
  }

  nextNumber(): number {
    return ++this.#lastNumber;
  }

  gate(scope: string, lane: Lane, to: string | undefined): Gate {
    const last = this.#last;
    if (last !== undefined && last.to === to && last.lane === lane && last.scope === scope) return last;
    return this.#last = this.#gates.get(keyOf(scope, lane, to)) ?? this.#addGate(scope, lane, to);
  }

  /** The window towards one member, and the record as it goes there. One for another site is multicast at home. */
  toward(scope: string, lane: Lane, id: string, record: MessageRecord, abroad?: Destination): [Gate, MessageRecord] {
    return [this.gate(scope, lane, abroad ? undefined : id), abroad ? { ...record, destination: abroad } : record];
  }

  /** Whether a send would go through without waiting. */
  isOpen(gate: Gate): boolean {
    return gate.usedBytes < this.#windowBytes && gate.waiting.length === 0 && !gate.shut && !this.#pacer?.holds(gate);
  }

  /** Sends a message whatever the credit. */
  write(gate: Gate, mode: Mode, record: MessageRecord): void {
    if (gate.lane !== Lane.system) {
      gate.charge(costOf(record));
      this.#session.meter.sent.messages++;
    }
    this.packer.append(gate, mode, record);
    this.#pacer?.left(gate, record);
  }

  /** Sends messages now and returns nothing, or returns the promise of their turn. Payloads need last only for the call. */
  post(
    gate: Gate,
    mode: Mode,
    records: readonly MessageRecord[],
    options: PostOptions = {},
  ): Promise<void> | undefined {
    if (this.isOpen(gate)) return void records.forEach((record) => this.write(gate, mode, record));
    const { signal, urgent } = options;
    return new Promise((resolve, reject) => {
      let unlisten = (): void => {};
      const settled = (error?: Error): void => {
        unlisten();
        if (error) reject(error);
        else resolve();
      };
      const waiter = this.hold(gate, mode, records, { settled, urgent });
      if (!signal || !waiter.settled) return;
      unlisten = onAbort(signal, () => {
        this.withdraw(waiter, abortError("The send", signal, waiter.records.length > 0 ? "no" : "maybe"));
      });
    });
  }

  /** Queues messages at a gate that is not open. The callbacks may be called before it returns. */
  hold(gate: Gate, mode: Mode, records: readonly MessageRecord[], { settled, onLeave, urgent }: HoldOptions): Waiter {
    const { handlers, settings } = this.#session;
    const cost = records.reduce((sum, record) => sum + costOf(record), WAITER_BYTES);
    const waiter: Waiter = { gate, mode, records: [], cost, urgent: false, onLeave, settled: undefined };
    if (this.waitingSends > 0 && this.waitingBytes + cost > settings.limits.queueBytes) {
      const remedy = `await each send, or raise "limits.queueBytes"`;
      settled(new MusterError("overloaded", `${this.waitingSends} sends already wait for credit: ${remedy}`));
      return waiter;
    }
    waiter.records = records.map(keep);
    waiter.settled = settled;
    waiter.urgent = urgent || handlers.running || (gate.starved && handlers.takeStart());
    this.waitingSends++;
    this.waitingBytes += cost;
    gate.waiting.push(waiter);
    if (waiter.urgent) gate.urgentCount++;
    this.drain(gate);
    this.#watch.start();
    return waiter;
  }

  /** Ends a wait. Messages that have not left never will. */
  withdraw(waiter: Waiter, error?: Error): void {
    if (!waiter.settled) return;
    const { gate } = waiter;
    // A tombstone, since finding it in the queue would make aborting many sends quadratic.
    if (waiter.urgent && waiter.records.length > 0) gate.urgentCount--;
    Object.assign(waiter, { records: [], urgent: false });
    this.settle(waiter, error);
    while (gate.waiting.length > 0 && !gate.waiting.peek()!.settled) gate.waiting.shift();
    if (gate.waiting.length > 2 * this.waitingSends + 64) gate.waiting.extract(({ settled }) => !settled);
  }

  /** Tells a send, once, that its wait is over. */
  settle(waiter: Waiter, error?: Error): void {
    const { settled } = waiter;
    if (!settled) return;
    waiter.settled = undefined;
    this.waitingSends--;
    this.waitingBytes -= waiter.cost;
    settled(error);
  }

  /** Sends one of the library's own messages, which need no credit and are read on arrival. With no `to`, to all. */
  signal(
    to: string | Destination | undefined,
    type: string,
    value: unknown,
    kind: MessageKind = MessageKind.event,
    number = 0,
    extras?: Extras,
  ): void {
    const [id, destination] = typeof to === "string" ? [to] : [undefined, to];
    if ((id && !this.#session.roster.get(id)) || this.#session.stopped) return;
    const encoded = extras && encodeExtras(extras);
    // Not in the shared buffer, which may hold the payload of a send that is under way.
    const payload = value === undefined ? NO_VALUE : msgpack.encode(value);
    const record = { kind, type, number, encoding: Encoding.msgpack, extras: encoded, payload, destination };
    this.write(this.gate(SYSTEM_SCOPE, Lane.system, id), Mode.fifo, record);
  }

  credit(from: string, [scope, lane, multicast, bytes]: Grant): void {
    const gate = this.#gates.get(keyOf(scope, lane, multicast ? undefined : from));
    if (!gate) return;
    gate.credit(from, bytes, this.#session.clock.now());
    this.drain(gate);
  }

  /** One of this member's multicasts has been delivered here, and so is, or will be, at exactly these members. */
  assign({ scope, lane, cost }: ParcelReader, receivers: readonly Member[]): void {
    const gate = this.gate(scope, lane, undefined);
    gate.assign(cost, receivers, this.#session.clock.now());
    this.drain(gate);
  }

  refundLater(gate: Gate, cost: number): void {
    this.#refunds.set(gate, (this.#refunds.get(gate) ?? 0) + cost);
  }

  refund(): void {
    for (const [gate, cost] of this.#refunds) {
      if (this.#session.core.isBacklogged(gate.to!)) continue;
      this.#refunds.delete(gate);
      gate.assign(cost, [], 0);
      this.drain(gate);
    }
  }

  /** Lets out as many waiting sends as the credit allows. With `all`, whatever the credit. */
  drain(gate: Gate, all = false): void {
    const windowBytes = all ? Infinity : this.#windowBytes;
    if (gate.usedBytes < windowBytes) {
      gate.starved = false;
      for (let waiter; (waiter = gate.pushed.shift());) this.settle(waiter);
    }
    while (!gate.shut && gate.waiting.length > 0) {
      const room = gate.usedBytes < windowBytes;
      if (!room && (gate.urgentCount === 0 || gate.usedBytes >= 2 * windowBytes)) return;
      if (!all && this.#pacer?.defers(gate)) return;
      const waiter = gate.waiting.shift()!;
      if (waiter.urgent) gate.urgentCount--;
      for (const record of waiter.records) this.write(gate, waiter.mode, record);
      if (waiter.records.length > 0) waiter.onLeave?.();
      waiter.records = [];
      if (room || waiter.urgent) this.settle(waiter);
      else gate.pushed.push(waiter);
    }
  }

  /** Fails the waiting sends that pass `test`. Those whose messages have left resolve. */
  reject(gate: Gate, error: () => Error, test: (waiter: Waiter) => boolean = () => true): void {
    for (const waiter of gate.waiting.extract(test)) {
      if (waiter.urgent) gate.urgentCount--;
      this.settle(waiter, error());
    }
    for (const waiter of gate.pushed.extract(test)) this.settle(waiter);
    this.drain(gate);
  }

  gatesOf(scope: string): Iterable<Gate> {
    return this.#byScope.get(scope) ?? [];
  }

  /** Shuts and opens the gates, of all scopes or of one, after a pause or a first state transfer began or ended. */
  review(scope?: string): void {
    for (const gate of scope === undefined ? this.gates : this.gatesOf(scope)) {
      gate.shut = this.#isShut(gate);
      this.drain(gate);
    }
  }

  memberLeft({ id, name }: Member): void {
    this.packer.discard(id);
    this.#last = undefined;
    for (const [key, gate] of this.#gates) {
      if (gate.to === id) {
        this.#gates.delete(key);
        this.#byScope.get(gate.scope)!.delete(gate);
        this.#refunds.delete(gate);
        this.reject(gate, () => new MusterError("member-left", `${name} left before the message could be sent to it`));
      } else if (gate.to === undefined) {
        gate.forgive(id);
        this.drain(gate);
      }
    }
  }

  stop(error: () => Error): void {
    this.#watch.stop();
    for (const gate of this.#gates.values()) this.reject(gate, error);
  }

  #addGate(scope: string, lane: Lane, to: string | undefined): Gate {
    const gate = new Gate(scope, lane, to);
    gate.shut = this.#isShut(gate);
    this.#gates.set(keyOf(scope, lane, to), gate);
    this.#byScope.set(scope, (this.#byScope.get(scope) ?? new Set<Gate>()).add(gate));
    return gate;
  }

  #isShut({ scope, lane }: Gate): boolean {
    if (lane !== Lane.messages || scope === SYSTEM_SCOPE) return false;
    return this.#session.pauses.blocked || (this.#session.inbox.mailboxes.get(scope)?.state.starting ?? false);
  }
}

function keyOf(scope: string, lane: number, to: string | undefined): string {
  return `${lane}${to ?? "*"}${scope}`;
}

/** A copy, since the payload may be an encoder's buffer. */
function keep({ kind, type, number, encoding, extras, payload, destination }: MessageRecord): MessageRecord {
  return { kind, type, number, encoding, extras, payload: copyBytes(payload, waitingPayloads), destination };
}

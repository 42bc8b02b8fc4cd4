/**
 * Lets messages leave as credit allows, and keeps the rest waiting in order.
 *
 * A window admits anything while it has any room, so a message larger than the window cannot block for good. A send that
 * is likely a handler's is urgent, and may overdraw the window by as much again. The sends before it then leave too, to
 * keep the order, but their promises still wait: a producer gains nothing from a handler's overdraft.
 */
import type { Member, View } from "../../api/member.ts";
import type { Limits } from "../../api/options.ts";
import { copyBytes, Slab } from "../../base/bytes.ts";
import { abortError, MusterError } from "../../base/errors.ts";
import { onAbort } from "../../base/waiting.ts";
import { msgpack } from "../../codec/msgpack.ts";
import type { Core } from "../../protocol/core.ts";
import { Mode } from "../../wire/bundle.ts";
import { encodeExtras } from "../../wire/extras.ts";
import { costOf, Encoding, type Extras, Lane, MessageKind, type MessageRecord } from "../../wire/message.ts";
import type { ParcelReader } from "../../wire/parcel.ts";
import type { Destination } from "../../wire/route.ts";
import type { ConnectionState } from "../connection_state.ts";
import { noQuorum } from "../errors.ts";
import type { Grant } from "../grant.ts";
import type { HandlerActivity } from "../handler_activity.ts";
import type { Meter } from "../meter.ts";
import type { Roster } from "../roster.ts";
import { SYSTEM_SCOPE } from "../scopes/registry.ts";
import type { Seams } from "../seams.ts";
import { CreditWindow, type Waiter } from "./credit_window.ts";
import { Packer, type PackerParts } from "./packer.ts";
import { StarvationWatch, type StarvationWatchParts } from "./starvation_watch.ts";

/** What a waiting send takes in memory beyond its messages. */
const WAITER_BYTES = 256;
const waitingPayloads = /* @__PURE__ */ new Slab();
const NO_VALUE = msgpack.encode(undefined);

export interface OutboxParts extends PackerParts, StarvationWatchParts {
  readonly core: Pick<Core, "send" | "pools" | "bundleBytes" | "isBacklogged">;
  readonly roster: Pick<Roster, "self" | "get">;
  readonly limits: Pick<Limits, "windowBytes" | "queueBytes">;
  readonly connection: Pick<ConnectionState, "stopped">;
  readonly meter: Meter;
  readonly handlers: HandlerActivity;
  readonly seams: Pick<Seams, "router" | "responder" | "pacer" | "barriers">;
}

/** How a send waits. */
export interface PostOptions {
  readonly signal?: AbortSignal;
  /** The send is known to be a handler's. */
  readonly urgent?: boolean;
  readonly wanted?: Waiter["wanted"];
}

/** Who hears how a wait goes. */
interface HoldOptions extends Pick<PostOptions, "urgent" | "wanted"> {
  readonly settled: (error?: Error) => void;
  /** Called when the messages leave. */
  readonly onLeave?: () => void;
}

export class Outbox {
  readonly packer: Packer;
  waitingSends = 0;
  waitingBytes = 0;
  readonly #parts: OutboxParts;
  readonly #seams: OutboxParts["seams"];
  readonly #windowBytes: number;
  readonly #windows = new Map<string, CreditWindow>();
  readonly #byScope = new Map<string, Set<CreditWindow>>();
  readonly #watch: StarvationWatch;
  readonly #openScopes = new Set<string>();
  /** By destination, the window that was used last. It spares a sender that takes turns the making of a key. */
  readonly #recent = new Map<string | undefined, CreditWindow>();
  #last: CreditWindow | undefined;
  #lastNumber = 0;

  constructor(parts: OutboxParts) {
    this.#parts = parts;
    this.#seams = parts.seams;
    this.#windowBytes = parts.limits.windowBytes;
    this.packer = new Packer(parts);
    this.#watch = new StarvationWatch(parts, this);
  }

  get windows(): Iterable<CreditWindow> {
    return this.#windows.values();
  }

  /** The ids of the receivers whose credit the waiting sends lack. */
  get waitingFor(): string[] {
    const blocked = [...this.#windows.values()].filter((window) => window.hasWaiters && !window.shut);
    return [...new Set(blocked.flatMap((window) => window.debtors(this.#windowBytes, 0)).map(({ id }) => id))];
  }

  nextNumber(): number {
    return ++this.#lastNumber;
  }

  window(scope: string, lane: Lane, to: string | undefined): CreditWindow {
    const last = this.#last;
    if (last !== undefined && last.to === to && last.lane === lane && last.scope === scope) return last;
    return this.#last = this.#otherWindow(scope, lane, to);
  }

  /** The window towards one member, and the record as it goes there. One for another site is multicast at home. */
  toward(
    scope: string,
    lane: Lane,
    id: string,
    record: MessageRecord,
    remoteRoute?: Destination,
  ): [CreditWindow, MessageRecord] {
    return [
      this.window(scope, lane, remoteRoute ? undefined : id),
      remoteRoute ? { ...record, destination: remoteRoute } : record,
    ];
  }

  /** Whether a send would go through without waiting. */
  isOpen(window: CreditWindow): boolean {
    return window.usedBytes < this.#windowBytes && window.waiting.length === 0 && !window.shut &&
      !this.#seams.pacer?.holds(window);
  }

  /** Sends a message whatever the credit. */
  write(window: CreditWindow, mode: Mode, record: MessageRecord): void {
    if (window.lane !== Lane.system) {
      window.charge(costOf(record));
      this.#parts.meter.sent.messages++;
    }
    this.packer.append(window, mode, record);
    this.#seams.pacer?.left(window, record);
  }

  /** Sends messages now and returns nothing, or returns the promise of their turn. Payloads need last only for the call. */
  post(
    window: CreditWindow,
    mode: Mode,
    records: readonly MessageRecord[],
    options: PostOptions = {},
  ): Promise<void> | undefined {
    const { signal, urgent, wanted } = options;
    if (!wanted && this.isOpen(window)) return void records.forEach((record) => this.write(window, mode, record));
    return new Promise((resolve, reject) => {
      let unlisten = (): void => {};
      const settled = (error?: Error): void => {
        unlisten();
        if (error) reject(error);
        else resolve();
      };
      const waiter = this.hold(window, mode, records, { settled, urgent, wanted });
      if (!signal || !waiter.settled) return;
      unlisten = onAbort(signal, () => {
        this.withdraw(waiter, abortError("The send", signal, waiter.records.length > 0 ? "no" : "maybe"));
      });
    });
  }

  /** Queues messages at a window that is not open. The callbacks may be called before it returns. */
  hold(
    window: CreditWindow,
    mode: Mode,
    records: readonly MessageRecord[],
    { settled, onLeave, urgent, wanted }: HoldOptions,
  ): Waiter {
    const { handlers, limits } = this.#parts;
    const cost = records.reduce((sum, record) => sum + costOf(record), WAITER_BYTES);
    const waiter: Waiter = { window, mode, records: [], cost, urgent: false, wanted, onLeave, settled: undefined };
    if (this.waitingSends > 0 && this.waitingBytes + cost > limits.queueBytes) {
      const remedy = `await each send, or raise "limits.queueBytes"`;
      settled(new MusterError("overloaded", `${this.waitingSends} sends already wait for credit: ${remedy}`));
      return waiter;
    }
    waiter.records = records.map(keep);
    waiter.settled = settled;
    waiter.urgent = urgent || handlers.running || (window.starved && handlers.takeStart());
    this.waitingSends++;
    this.waitingBytes += cost;
    window.waiting.push(waiter);
    if (waiter.urgent) window.urgentCount++;
    this.drain(window);
    this.#watch.start();
    return waiter;
  }

  /** Ends a wait. Messages that have not left never will. */
  withdraw(waiter: Waiter, error?: Error): void {
    if (!waiter.settled) return;
    const { window } = waiter;
    // A tombstone, since finding it in the queue would make aborting many sends quadratic.
    if (waiter.urgent && waiter.records.length > 0) window.urgentCount--;
    Object.assign(waiter, { records: [], urgent: false, wanted: undefined });
    this.settle(waiter, error);
    while (window.waiting.length > 0 && !window.waiting.peek()!.settled) window.waiting.shift();
    if (window.waiting.length > 2 * this.waitingSends + 64) window.waiting.extract(({ settled }) => !settled);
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
    if ((id && !this.#parts.roster.get(id)) || this.#parts.connection.stopped) return;
    const encoded = extras && encodeExtras(extras);
    // Not in the shared buffer, which may hold the payload of a send that is under way.
    const payload = value === undefined ? NO_VALUE : msgpack.encode(value);
    const record = { kind, type, number, encoding: Encoding.msgpack, extras: encoded, payload, destination };
    this.write(this.window(SYSTEM_SCOPE, Lane.system, id), Mode.fifo, record);
  }

  /** Like `signal`, to each of these members of the view by unicast. The value is encoded once. */
  signalEach(ids: Iterable<string>, type: string, value: unknown): void {
    const payload = msgpack.encode(value);
    const record = { kind: MessageKind.event, type, number: 0, encoding: Encoding.msgpack, extras: undefined, payload };
    for (const id of ids) this.write(this.window(SYSTEM_SCOPE, Lane.system, id), Mode.fifo, record);
  }

  credit(from: string, [scope, lane, multicast, bytes]: Grant): void {
    const window = this.#windows.get(keyOf(scope, lane, multicast ? undefined : from));
    if (!window) return;
    window.credit(from, bytes, this.#parts.clock.now());
    this.drain(window);
  }

  /** One of this member's multicasts has been delivered here, and so is, or will be, at exactly these members. */
  assign({ scope, lane, cost }: ParcelReader, receivers: readonly Member[]): void {
    const window = this.window(scope, lane, undefined);
    window.assign(cost, receivers, this.#parts.clock.now());
    this.drain(window);
  }

  /** Gives back what unreliable unicasts have cost, once the protocol has sent them. */
  refund(): void {
    for (const [window, cost] of this.packer.refunds) {
      if (this.#parts.core.isBacklogged(window.to!)) continue;
      this.packer.refunds.delete(window);
      window.assign(cost, [], 0);
      this.drain(window);
    }
  }

  /** Lets out as many waiting sends as the credit allows. With `all`, whatever the credit. */
  drain(window: CreditWindow, all = false): void {
    const { pacer } = this.#seams;
    const windowBytes = all ? Infinity : this.#windowBytes;
    if (window.usedBytes < windowBytes) {
      window.starved = false;
      for (let waiter; (waiter = window.pushed.shift());) this.settle(waiter);
    }
    while (!window.shut && window.waiting.length > 0) {
      const room = window.usedBytes < windowBytes;
      if (!room && (window.urgentCount === 0 || window.usedBytes >= 2 * windowBytes)) return;
      if (!all && pacer?.holds(window)) return pacer.resumeLater(window, () => this.drain(window));
      const waiter = window.waiting.peek()!;
      const wanted = waiter.wanted ? waiter.wanted() : true;
      if (wanted === undefined && !all) return;
      if (wanted === false) waiter.records = [];
      window.waiting.shift();
      if (waiter.urgent) window.urgentCount--;
      for (const record of waiter.records) this.write(window, waiter.mode, record);
      if (waiter.records.length > 0) waiter.onLeave?.();
      waiter.records = [];
      if (room || waiter.urgent) this.settle(waiter);
      else window.pushed.push(waiter);
    }
    if (window.retired && window.usedBytes <= 0 && !window.hasWaiters) this.#removeWindow(window);
  }

  /** Fails the waiting sends that pass `test`. Those whose messages have left resolve. */
  reject(window: CreditWindow, error: () => Error, test: (waiter: Waiter) => boolean = () => true): void {
    for (const waiter of window.waiting.extract(test)) {
      if (waiter.urgent) window.urgentCount--;
      this.settle(waiter, error());
    }
    for (const waiter of window.pushed.extract(test)) this.settle(waiter);
    this.drain(window);
  }

  windowsOf(scope: string): Iterable<CreditWindow> {
    return this.#byScope.get(scope) ?? [];
  }

  /** Shuts and opens the windows, of all scopes or of one, after a send barrier has changed. */
  review(scope?: string): void {
    for (const window of scope === undefined ? this.windows : this.windowsOf(scope)) {
      window.shut = this.#isShut(window);
      this.drain(window);
    }
  }

  openScope(scope: string): void {
    this.#openScopes.add(scope);
    for (const window of this.windowsOf(scope)) window.retired = false;
  }

  /** Fails the sends of a closing scope that a barrier holds. Those that wait only for credit still leave. */
  closeScope(scope: string): void {
    this.#openScopes.delete(scope);
    for (const window of this.windowsOf(scope)) {
      window.retired = true;
      if (!window.shut) continue;
      this.reject(window, () => new MusterError("closed", "The scope was closed before the message could leave"));
    }
  }

  viewInstalled(view: View): void {
    const { primary, left } = view;
    for (const window of primary ? [] : this.windows) {
      this.reject(window, () => noQuorum("no", window.scope, view), ({ mode }) => mode === Mode.total);
    }
    for (const member of left) this.#memberLeft(member);
  }

  stop(error: () => Error): void {
    this.#watch.stop();
    for (const window of this.#windows.values()) this.reject(window, error);
  }

  #memberLeft({ id, name }: Member): void {
    this.packer.discard(id);
    for (const window of this.#windows.values()) {
      if (window.to === id) {
        this.#removeWindow(window);
        this.reject(
          window,
          () => new MusterError("member-left", `${name} left before the message could be sent to it`),
        );
      } else if (window.to === undefined) {
        window.forgive(id);
        this.drain(window);
      }
    }
  }

  #otherWindow(scope: string, lane: Lane, to: string | undefined): CreditWindow {
    const recent = this.#recent.get(to);
    if (recent !== undefined && recent.lane === lane && recent.scope === scope) return recent;
    const window = this.#windows.get(keyOf(scope, lane, to)) ?? this.#addWindow(scope, lane, to);
    this.#recent.set(to, window);
    return window;
  }

  #addWindow(scope: string, lane: Lane, to: string | undefined): CreditWindow {
    const window = new CreditWindow(scope, lane, to);
    window.shut = this.#isShut(window);
    // A late answer or cancellation may need one for a scope that has been closed.
    window.retired = scope[0] === "/" && !this.#openScopes.has(scope);
    this.#windows.set(keyOf(scope, lane, to), window);
    this.#byScope.set(scope, (this.#byScope.get(scope) ?? new Set<CreditWindow>()).add(window));
    return window;
  }

  #removeWindow(window: CreditWindow): void {
    const siblings = this.#byScope.get(window.scope);
    if (!siblings?.delete(window)) return;
    if (siblings.size === 0) this.#byScope.delete(window.scope);
    this.#windows.delete(keyOf(window.scope, window.lane, window.to));
    this.packer.refunds.delete(window);
    this.#recent.delete(window.to);
    this.#last = undefined;
  }

  #isShut({ scope, lane }: CreditWindow): boolean {
    if (lane !== Lane.messages || scope === SYSTEM_SCOPE) return false;
    return this.#seams.barriers.some((barrier) => barrier.blocks(scope));
  }
}

function keyOf(scope: string, lane: number, to: string | undefined): string {
  return `${lane}${to ?? "*"}${scope}`;
}

/** A copy, since the payload may be an encoder's buffer. */
function keep({ kind, type, number, encoding, extras, payload, destination }: MessageRecord): MessageRecord {
  return { kind, type, number, encoding, extras, payload: copyBytes(payload, waitingPayloads), destination };
}

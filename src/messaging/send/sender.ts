/** The ways to send a message: checks the arguments, encodes the data, and picks the windows. All may throw. */
import type { Member } from "../../api/member.ts";
import type { AckOptions, ReplyOptions, Result, SendOptions, SiteAddress } from "../../api/message.ts";
import type { Limits } from "../../api/options.ts";
import { checkChoice, checkKeys } from "../../base/checks.ts";
import { abortError, MusterError } from "../../base/errors.ts";
import { Mode } from "../../wire/bundle.ts";
import { encodeExtras, packTopic } from "../../wire/extras.ts";
import { Encoding, Lane, MessageKind, type MessageRecord } from "../../wire/message.ts";
import { type Destination, EVERYWHERE, HOME } from "../../wire/route.ts";
import { checkTopic, isTopic } from "../../wire/topic.ts";
import type { ConnectionState } from "../connection_state.ts";
import type { Driver } from "../driver.ts";
import { droppedByLayer, noQuorum, notAMember } from "../errors.ts";
import type { Roster } from "../roster.ts";
import type { PayloadFormat } from "../scopes/payload_format.ts";
import type { ScopeRegistry } from "../scopes/registry.ts";
import type { Seams } from "../seams.ts";
import type { CreditWindow, Waiter } from "./credit_window.ts";
import type { Outbox } from "./outbox.ts";

const REPLY_KEYS = ["delivery", "headers", "signal"];
const PLAIN_KEYS = ["to", "topic", "local", ...REPLY_KEYS];
const SEND_KEYS = [...PLAIN_KEYS, "ack", "until", "timeout"];
const DELIVERIES = ["fifo", "total", "unordered", "unreliable"];
const ALL_WANT: readonly undefined[] = [];
const SENT = Promise.resolve();

/** Where and how a send goes. */
interface SendPlan {
  readonly mode: Mode;
  readonly windows: readonly CreditWindow[];
  /** For each window, where that is not the default. */
  readonly destinations: readonly (Destination | undefined)[];
  /** Absent on a multicast. */
  readonly members: readonly Member[] | undefined;
  /** Present with a topic: for each window whose member may turn out not to subscribe, whether it does. */
  readonly wanted?: readonly Waiter["wanted"][];
}

export interface SenderParts {
  readonly outbox: Outbox;
  readonly roster: Roster;
  readonly limits: Pick<Limits, "messageBytes">;
  readonly driver: Pick<Driver, "yieldPoint">;
  readonly connection: Pick<ConnectionState, "checkUsable">;
  readonly seams: Pick<Seams, "router" | "layers" | "requester" | "interests">;
}

export class Sender {
  readonly #parts: SenderParts;

  constructor(parts: SenderParts) {
    this.#parts = parts;
  }

  /** Validates and encodes one message. Its payload is valid only until the next is encoded. */
  record(kind: MessageKind, type: string, format: PayloadFormat, data: unknown, extras?: Uint8Array): MessageRecord {
    const { outbox, limits } = this.#parts;
    const payload = format.encode(data);
    if (payload.length > limits.messageBytes) throw tooLarge(type, payload.length, limits.messageBytes);
    const encoding = format.encodingOf(data);
    // With every field, so that all records have one shape for the engine to optimise for.
    return { kind, type, number: outbox.nextNumber(), encoding, extras, payload, destination: undefined };
  }

  /** Whether a member is in the view, or at a site that a bridge lists. */
  reaches(member: Member): boolean {
    const { roster, seams } = this.#parts;
    return roster.get(member.id) !== undefined || seams.router.destinationOf(member) !== undefined;
  }

  send(registry: ScopeRegistry, type: string, data: unknown, options?: Partial<AckOptions>): Promise<void | Result[]> {
    const { outbox, driver, seams: { layers } } = this.#parts;
    const window = layers ? undefined : this.#plainWindow(registry, options);
    if (!window) {
      return this.#sendToSubscribers(registry, type, data, options) ?? this.#sendRouted(registry, type, data, options);
    }
    const record = this.record(MessageKind.event, type, registry.messageType(type).format, data);
    const mode = options?.delivery === "total" ? Mode.total : Mode.fifo;
    if (!outbox.isOpen(window)) return outbox.post(window, mode, [record])!;
    outbox.write(window, mode, record);
    return driver.yieldPoint() ?? SENT;
  }

  trySend(registry: ScopeRegistry, type: string, data: unknown, options: SendOptions = {}): boolean {
    checkKeys(options, PLAIN_KEYS, "trySend");
    const { outbox, seams: { layers } } = this.#parts;
    const extras = extrasOf(options);
    const bare = this.record(kindOf(options), type, registry.messageType(type).format, data, extras);
    const { windows, destinations, mode, wanted } = this.#plan(registry, type, options);
    if (!windows.every((window, i) => outbox.isOpen(window) && !wanted?.[i])) return false;
    const record = layers ? layers.down(bare, registry.name) : bare;
    if (record) windows.forEach((window, i) => outbox.write(window, mode, addressed([record], destinations[i])[0]));
    return true;
  }

  sendBatch(registry: ScopeRegistry, type: string, items: Iterable<unknown>, options: SendOptions = {}): Promise<void> {
    checkKeys(options, PLAIN_KEYS, "sendBatch");
    const { format } = registry.messageType(type);
    const extras = extrasOf(options);
    const records: MessageRecord[] = [];
    let slab = new Uint8Array();
    let totalBytes = 0;
    // All are encoded before any is sent, so that one invalid item sends none.
    for (const item of items) {
      const record = this.record(kindOf(options), type, format, item, extras);
      const { length } = record.payload;
      totalBytes += length;
      if (record.payload === item && Array.isArray(items)) records.push(record);
      else {
        if (length > slab.length) slab = new Uint8Array(Math.max(length, Math.min(4 * totalBytes, 65_536)));
        slab.set(record.payload);
        records.push({ ...record, payload: slab.subarray(0, length) });
        slab = slab.subarray(length);
      }
      if (totalBytes > this.#parts.limits.messageBytes) {
        throw new MusterError("too-large", `A batch may take "limits.messageBytes" in all: send it as several`);
      }
    }
    return this.#post(this.#plan(registry, type, options), this.#lower(registry, records), options.signal);
  }

  /**
   * Sends a `total` update that no handler sees. Once a quorum has confirmed it, no merge undoes what came before it.
   */
  fence(
    registry: ScopeRegistry,
    signal: AbortSignal,
  ): { readonly number: number; readonly confirmed: Promise<unknown> } {
    const { outbox, roster, seams: { requester } } = this.#parts;
    const options = { delivery: "total", ack: "received", until: "quorum", local: true, signal } as const;
    const plan = this.#plan(registry, "fence", options);
    const number = outbox.nextNumber();
    const empty = { encoding: Encoding.bytes, extras: undefined, payload: new Uint8Array(), destination: undefined };
    const record = { kind: MessageKind.fence, type: "fence", number, ...empty };
    const post = (signal: AbortSignal | undefined) => this.#post(plan, [record], signal);
    return { number, confirmed: requester!.awaitReceipts(record, roster.view!.members, options, post) };
  }

  /** Never throws. */
  async reply(
    registry: ScopeRegistry,
    to: Member,
    replyTo: string,
    type: string,
    data: unknown,
    options: ReplyOptions = {},
  ): Promise<void> {
    checkKeys(options, REPLY_KEYS, "reply");
    this.#parts.connection.checkUsable(registry);
    const extras = encodeExtras({ replyTo, headers: options.headers });
    const record = this.record(MessageKind.event, type, registry.messageType(type).format, data, extras);
    await this.#post(
      this.#plan(registry, type, { ...options, to }),
      this.#lower(registry, [record]),
      options.signal,
      true,
    );
  }

  /** Makes a send that has a topic and asks nothing more, stays at this site and need not wait. Nothing for any other. */
  #sendToSubscribers(
    registry: ScopeRegistry,
    type: string,
    data: unknown,
    options?: SendOptions,
  ): Promise<void> | undefined {
    const { outbox, driver, seams: { layers, interests, router } } = this.#parts;
    if (options?.constructor !== Object || layers || !interests?.certain) return undefined;
    for (const key in options) if (key !== "topic") return undefined;
    const { topic } = options;
    const { name } = registry;
    if (!isTopic(topic) || router.crosses(name, type, undefined)) return undefined;
    const members = interests.audience(name, topic);
    for (let i = 0; i < members.length; i++) {
      if (!outbox.isOpen(outbox.window(name, Lane.messages, members[i].id))) return undefined;
    }
    const record = this.record(MessageKind.topicEvent, type, registry.messageType(type).format, data);
    // Only now, since a schema or a codec may itself send.
    (record as { extras: Uint8Array }).extras = packTopic(topic);
    for (let i = 0; i < members.length; i++) {
      outbox.write(outbox.window(name, Lane.messages, members[i].id), Mode.fifo, record);
    }
    return driver.yieldPoint() ?? SENT;
  }

  #sendRouted(
    registry: ScopeRegistry,
    type: string,
    data: unknown,
    options: Partial<AckOptions> = {},
  ): Promise<void | Result[]> {
    const { driver, roster, seams: { layers, requester } } = this.#parts;
    const { format } = registry.messageType(type);
    checkKeys(options, SEND_KEYS, "send");
    const { ack, until, timeout, signal } = options;
    if (ack !== undefined || until !== undefined || timeout !== undefined) checkAck(options);
    const bare = this.record(kindOf(options), type, format, data, extrasOf(options));
    const plan = this.#plan(registry, type, options, ack !== undefined);
    const record = layers ? layers.down(bare, registry.name) : bare;
    if (!record) return ack ? Promise.reject(droppedByLayer()) : driver.yieldPoint() ?? SENT;
    if (!ack) return this.#post(plan, [record], signal);
    if (plan.wanted) return this.#awaitSubscribers(plan, record, options);
    const post = (signal: AbortSignal | undefined) => this.#post(plan, [record], signal);
    const receipts = requester!.awaitReceipts(record, plan.members ?? roster.view!.members, options, post);
    if (until === "quorum" && registry.onConfirmed) receipts.then(() => registry.onConfirmed?.(bare.number), () => {});
    return receipts;
  }

  /** The receipts of a topic's message. They may be complete before it has left for other sites, so that is awaited too. */
  async #awaitSubscribers(plan: SendPlan, record: MessageRecord, options: Partial<AckOptions>): Promise<Result[]> {
    const { roster, seams: { requester, interests } } = this.#parts;
    const { number } = record;
    const byQuorum = options.until === "quorum";
    if (byQuorum) interests!.checkAllAnswer();
    const wanted = plan.wanted!.map((ask, i) =>
      ask && (() => {
        const answer = ask();
        if (answer === false) requester!.excuse(number, plan.windows[i].to!);
        return answer;
      })
    );
    let posted: Promise<void> | undefined;
    const post = (signal: AbortSignal | undefined) => posted = this.#post({ ...plan, wanted }, [record], signal);
    const receipts = requester!.awaitReceipts(record, byQuorum ? roster.view!.members : plan.members!, options, post);
    return (await Promise.all([receipts, posted]))[0];
  }

  /** What is left of `records` below the layers. */
  #lower({ name }: ScopeRegistry, records: MessageRecord[]): MessageRecord[] {
    const { layers } = this.#parts.seams;
    return layers ? records.flatMap((record) => layers.down(record, name) ?? []) : records;
  }

  /** The window of a send that is ordered, is for the group or one of its members, and asks nothing more. Most are. */
  #plainWindow({ name }: ScopeRegistry, options: SendOptions | undefined): CreditWindow | undefined {
    const { outbox, roster } = this.#parts;
    if (options === undefined) return outbox.window(name, Lane.messages, undefined);
    if (options?.constructor !== Object) return undefined;
    for (const key in options) if (key !== "to" && key !== "delivery") return undefined;
    const { to, delivery = "fifo" } = options;
    const id = (to as Member | undefined)?.id;
    const plain = to === undefined
      ? delivery === "fifo" || (delivery === "total" && roster.view!.primary)
      : delivery === "fifo" && id !== undefined && roster.get(id);
    return plain ? outbox.window(name, Lane.messages, id) : undefined;
  }

  /** With `lenient`, members that are not in the view are passed over: the results will say so. */
  #plan({ name }: ScopeRegistry, type: string, options: SendOptions, lenient = false): SendPlan {
    const { outbox, roster, seams } = this.#parts;
    const { topic, local, delivery = "fifo", signal } = options;
    let { to } = options;
    checkChoice("delivery", delivery, DELIVERIES);
    if (local !== undefined && (typeof local !== "boolean" || to !== undefined)) {
      throw new TypeError(`"local" is true or false, and is for a multicast: leave out "to"`);
    }
    if (signal?.aborted) throw abortError("The send", signal);
    const mode = Mode[delivery];
    const multicast = (destination: Destination | undefined): SendPlan => {
      return {
        mode,
        members: undefined,
        windows: [outbox.window(name, Lane.messages, undefined)],
        destinations: [destination],
      };
    };
    if (to === undefined) {
      if (mode === Mode.total && !roster.view!.primary) throw noQuorum("no", name, roster.view!);
      const destination = local === undefined ? undefined : local ? HOME : EVERYWHERE;
      return topic === undefined ? multicast(destination) : this.#planTopic(name, type, topic, mode, destination);
    }
    if (topic !== undefined) throw new TypeError(`A message with a "topic" goes to its subscribers: leave out "to"`);
    if (mode === Mode.total) throw new TypeError(`A "total" message goes to the whole group: leave out "to"`);
    if (isSiteAddress(to)) {
      const way = seams.router.resolve(to);
      if (!way) return multicast(HOME);
      if ("id" in way) to = way;
      else if (!lenient) return multicast(way);
      else throw new TypeError(`"ack" needs to know whom to wait for: name the members of that site, or use a call`);
    }
    const members = memberList(to);
    const present = members.filter((member) => this.reaches(member));
    if (!lenient && present.length < members.length) throw notAMember(members.find((m) => !present.includes(m))!);
    const destinations = present.map((member) => seams.router.destinationOf(member));
    const windows = present.map(({ id }, i) => outbox.window(name, Lane.messages, destinations[i] ? undefined : id));
    return { mode, members, windows, destinations };
  }

  /**
   * A `total` message is multicast, and filtered by its receivers. Any other goes by unicast to each subscriber, with or
   * without a bridge, so that one stream keeps its order. Other sites get a copy of their own, by way of the gateways.
   */
  #planTopic(scope: string, type: string, topic: string, mode: Mode, destination: Destination | undefined): SendPlan {
    const { outbox, seams: { router } } = this.#parts;
    const interests = this.#parts.seams.interests!;
    const members = interests.audience(scope, topic);
    const direct = mode === Mode.total ? [] : members;
    const windows = direct.map(({ id }) => outbox.window(scope, Lane.messages, id));
    const destinations: (Destination | undefined)[] = [];
    if (mode === Mode.total || router.crosses(scope, type, destination)) {
      destinations[windows.length] = destination;
      windows.push(outbox.window(scope, Lane.messages, undefined));
    }
    const wanted = interests.certain ? ALL_WANT : direct.map((member) => {
      const ask = () => interests.wants(member, scope, topic);
      return ask() ? undefined : ask;
    });
    return { mode, members, windows, destinations, wanted };
  }

  #post(plan: SendPlan, records: MessageRecord[], signal?: AbortSignal, urgent?: boolean): Promise<void> {
    const { outbox, driver } = this.#parts;
    const { windows, destinations, mode, wanted } = plan;
    const post = (window: CreditWindow, i: number) =>
      outbox.post(window, mode, addressed(records, destinations[i]), { signal, urgent, wanted: wanted?.[i] });
    if (windows.length === 1 && !wanted) return post(windows[0], 0) ?? driver.yieldPoint() ?? SENT;
    const turns = windows.map(post);
    if (!turns.some(Boolean)) return driver.yieldPoint() ?? SENT;
    return Promise.allSettled(turns).then(
      (outcomes) => {
        // As on a multicast, a member that leaves meanwhile is no failure.
        const errors = outcomes.flatMap((outcome) =>
          outcome.status === "rejected" ? [outcome.reason as MusterError] : []
        );
        const error = errors.find(({ code }) => code !== "member-left");
        if (!error) return driver.yieldPoint();
        throw errors.length === windows.length
          ? error
          : new MusterError(error.code, error.message, { delivered: "maybe" });
      },
    );
  }
}

function kindOf({ topic }: SendOptions): MessageKind {
  return topic === undefined ? MessageKind.event : MessageKind.topicEvent;
}

function extrasOf({ topic, ack, headers }: Partial<AckOptions>): Uint8Array | undefined {
  if (topic !== undefined) checkTopic(topic);
  return topic || ack || headers ? encodeExtras({ topic, ack, headers }) : undefined;
}

function addressed(records: MessageRecord[], destination: Destination | undefined): MessageRecord[] {
  return destination ? records.map((record) => ({ ...record, destination })) : records;
}

function isSiteAddress(to: NonNullable<SendOptions["to"]>): to is SiteAddress {
  if (typeof (to as SiteAddress | null)?.site !== "string" || "id" in to) return false;
  checkKeys(to, ["site", "master"], `"to"`);
  return true;
}

function checkAck({ ack, until, delivery, to }: Partial<AckOptions>): void {
  if (ack === undefined) throw new TypeError(`"until" and "timeout" need "ack"`);
  checkChoice("ack", ack, ["received", "handled"]);
  checkChoice("until", until, ["first", "majority", "all", "quorum"]);
  if (delivery === "unreliable") throw new TypeError(`An "unreliable" message cannot have an "ack"`);
  if (until === "quorum" && (delivery !== "total" || to)) {
    throw new TypeError(`until: "quorum" needs delivery: "total"`);
  }
}

/** The members that a `to` option names, each once. */
export function memberList(to: Member | readonly Member[]): Member[] {
  const members: Member[] = Array.isArray(to) ? [...to] : [to];
  if (!members.every((member) => typeof member?.id === "string")) {
    throw new TypeError("Expected a member, or a list of members, such as channel.view.members");
  }
  return members.length > 1 ? [...new Map(members.map((member) => [member.id, member])).values()] : members;
}

function tooLarge(type: string, bytes: number, limitBytes: number): MusterError {
  const remedy = `split it, or raise "limits.messageBytes" at every member`;
  return new MusterError("too-large", `"${type}" takes ${bytes} bytes, over the limit of ${limitBytes}: ${remedy}`);
}

import type { Delivered, ErrorCode } from "../base/errors.ts";
import { msgpack } from "../codec/msgpack.ts";
import { Mode } from "./bundle.ts";
import { decodeExtras, encodeExtras } from "./extras.ts";
import { WIRE_LIMITS } from "./limits.ts";
import { Encoding, type Extras, MessageKind, type MessageRecord } from "./message.ts";

/** What a {@link WireMessage} is made from. */
export interface WireMessageInit {
  /** Default `"event"`. */
  readonly kind?: "event" | "request" | "cancel" | "response" | "error";
  /** The sender's id: 16 lowercase hexadecimal digits. */
  readonly source: string;
  /** The receiver's id. Absent on a multicast. */
  readonly destination?: string;
  /** Counts the sender's events and requests. The other kinds repeat the number of the one that they are about. */
  readonly number: number;
  /** The message type, or the method. Default `""`. */
  readonly type?: string;
  /** `""`, the default, for the channel itself; `"/name"` for a scope. The library's own start with `"$"`. */
  readonly scope?: string;
  /** Default `"fifo"`. */
  readonly delivery?: "fifo" | "total" | "unordered" | "unreliable";
  /** What made the payload. Default `"bytes"`. */
  readonly encoding?: "msgpack" | "bytes" | "custom" | "layered";
  /** The user's headers. */
  readonly headers?: Readonly<Record<string, string>>;
  /** The other optional fields that travel with a message, such as `topic`, `ack`, `stack`, `replyTo` and `layers`. */
  readonly flags?: Readonly<Record<string, unknown>>;
  /** Default: none. It is not copied. */
  readonly payload?: Uint8Array;
}

const MEMBER_ID = /^[0-9a-f]{16}$/;
const DELIVERIES = Object.keys(Mode).filter((name) => name !== "order");
const KINDS = Object.keys(MessageKind).filter((name) => name !== "topicEvent" && name !== "fence");
const PRINTED_BYTES = 16;

/** One message as it travels, with its payload still encoded. Immutable, but for the bytes of that payload. */
export class WireMessage {
  /** What it is for. The last four kinds belong to a call. */
  readonly kind: NonNullable<WireMessageInit["kind"]>;
  /** The sender's id. */
  readonly source: string;
  /** The receiver's id, or `undefined` on a multicast. */
  readonly destination: string | undefined;
  /** Its place among the sender's events and requests, or the number of the one that it is about. */
  readonly number: number;
  /** The message type, or the method. */
  readonly type: string;
  /** The scope's name on the wire. */
  readonly scope: string;
  /** The order and reliability that it was sent with. */
  readonly delivery: NonNullable<WireMessageInit["delivery"]>;
  /** What made the payload. */
  readonly encoding: NonNullable<WireMessageInit["encoding"]>;
  /** The user's headers. */
  readonly headers: Readonly<Record<string, string>>;
  /** The other optional fields. */
  readonly flags: Readonly<Record<string, unknown>>;
  /** The encoded data. */
  readonly payload: Uint8Array;

  /** Throws a `TypeError` or `RangeError` for a field that the wire cannot carry. */
  constructor(init: WireMessageInit) {
    this.kind = oneOf("kind", init.kind ?? "event", KINDS);
    this.source = memberId("source", init.source);
    this.destination = init.destination === undefined ? undefined : memberId("destination", init.destination);
    this.number = init.number;
    this.type = text("type", init.type ?? "", WIRE_LIMITS.nameLength);
    this.scope = text("scope", init.scope ?? "", 64 * WIRE_LIMITS.nameLength);
    this.delivery = oneOf("delivery", init.delivery ?? "fifo", DELIVERIES);
    this.encoding = oneOf("encoding", init.encoding ?? "bytes", Object.keys(Encoding));
    this.headers = Object.freeze({ ...init.headers });
    this.flags = Object.freeze({ ...init.flags });
    this.payload = init.payload ?? new Uint8Array();
    if (!Number.isSafeInteger(this.number) || this.number < 0) {
      throw new RangeError(`"number" is a whole number from 0 up, not ${String(this.number)}`);
    }
    if (!(this.payload instanceof Uint8Array)) throw new TypeError(`"payload" must be a Uint8Array: encode it first`);
    if (Object.values(this.headers).some((value) => typeof value !== "string")) {
      throw new TypeError(`"headers" must be a plain object of strings`);
    }
    Object.freeze(this);
  }

  /** The `id` that handlers see. A response, an error and a cancel have that of the message that they are about. */
  get id(): string {
    const answers = this.kind === "response" || this.kind === "error";
    return `${answers ? this.destination ?? this.source : this.source}-${this.number}`;
  }

  /** A copy with a payload of its own, and with `changes` applied. */
  copy(changes: Partial<WireMessageInit> = {}): WireMessage {
    return new WireMessage({ ...this as WireMessageInit, payload: new Uint8Array(this.payload), ...changes });
  }

  /** The response to a request, or to a message with `ack`. A multicast's needs a `source`: the member that answers. */
  response(init: Partial<Pick<WireMessageInit, "source" | "payload" | "encoding" | "headers">> = {}): WireMessage {
    const nothing = init.payload ? {} : { encoding: "msgpack" as const, payload: msgpack.encode(undefined) };
    return this.#answer("response", { ...nothing, ...init });
  }

  /** The error that answers it. By default the code is `handler-failed`, and `delivered` is `"yes"`. */
  error(
    reason: string,
    options: { readonly source?: string; readonly code?: ErrorCode; readonly delivered?: Delivered } = {},
  ): WireMessage {
    const { source, code = "handler-failed", delivered = "yes" } = options;
    const payload = msgpack.encode({ code, reason: String(reason).slice(0, 8192), delivered });
    return this.#answer("error", { source, encoding: "msgpack", payload });
  }

  /** One line of ASCII, which is safe to print whatever a peer put in the message. */
  toString(): string {
    const { kind, scope, type, source, destination = "all", number, delivery, encoding, payload } = this;
    const start = Array.from(payload.subarray(0, PRINTED_BYTES), (byte) => byte.toString(16).padStart(2, "0"));
    return [
      `${kind} #${number} ${JSON.stringify(type)}`,
      scope && `in ${JSON.stringify(scope)}`,
      `${source} -> ${destination} ${delivery}`,
      Object.keys(this.flags).length > 0 && `flags=${JSON.stringify(Object.keys(this.flags))}`,
      Object.keys(this.headers).length > 0 && `headers=${JSON.stringify(this.headers)}`,
      `${encoding}[${payload.length}]`,
      start.join("") + (payload.length > PRINTED_BYTES ? "..." : ""),
    ].filter(Boolean).join(" ").replace(/[^ -~]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);
  }

  #answer(kind: "response" | "error", init: Partial<WireMessageInit>): WireMessage {
    if (this.kind !== "request" && this.kind !== "event") throw new TypeError(`A ${this.kind} cannot be answered`);
    const source = init.source ?? this.destination;
    if (source === undefined) throw new TypeError(`The answer to a multicast needs a "source": who answers it`);
    return new WireMessage({ ...init, kind, source, destination: this.source, number: this.number, scope: this.scope });
  }
}

/** The record that the channel would write for a message. Throws `too-large` for headers past the limits. */
export function recordOf({ kind, type, number, encoding, headers, flags, payload }: WireMessage): MessageRecord {
  const extras = encodeExtras({ ...flags, headers: Object.keys(headers).length > 0 ? headers : undefined } as Extras);
  try {
    if (extras) decodeExtras(extras);
  } catch (cause) {
    throw new TypeError(`One of the "flags" has a value that receivers would refuse`, { cause });
  }
  const name = kind === "event" && flags.topic !== undefined ? "topicEvent" : kind;
  return { kind: MessageKind[name], type, number, encoding: Encoding[encoding], extras, payload };
}

/** The message in a record, or `undefined` if it is of a kind that a later version added. Throws if it is malformed. */
export function messageOf(
  record: MessageRecord,
  route: Pick<WireMessageInit, "source" | "destination" | "scope" | "delivery">,
): WireMessage | undefined {
  const { type, number, payload, extras } = record;
  const name = nameIn(MessageKind, record.kind);
  const kind = name === "topicEvent" ? "event" : name;
  if (!kind || kind === "fence") return undefined;
  // Checked as the channel checks them, but read whole, so that a relay keeps the fields that it does not know.
  if (extras) decodeExtras(extras);
  const { headers, ...flags } = extras ? msgpack.decode(extras) as Extras : {} as Extras;
  const encoding = nameIn(Encoding, record.encoding);
  return new WireMessage({ ...route, kind, type, number, encoding, headers, flags, payload });
}

/** The name that a number has in one of the wire's tables. */
export function nameIn<Name extends string>(table: Record<Name, number>, value: number): Name | undefined {
  return (Object.keys(table) as Name[]).find((name) => table[name] === value);
}

function oneOf<T extends string>(field: string, value: T, choices: readonly string[]): T {
  if (choices.includes(value)) return value;
  throw new TypeError(`"${field}" cannot be "${String(value)}": choose from ${choices.join(", ")}`);
}

function memberId(field: string, value: string): string {
  if (typeof value === "string" && MEMBER_ID.test(value)) return value;
  throw new TypeError(`"${field}" must be a member's id, which is 16 lowercase hexadecimal digits`);
}

function text(field: string, value: string, longest: number): string {
  if (typeof value !== "string") throw new TypeError(`"${field}" must be a string`);
  if (value.length <= longest) return value;
  throw new RangeError(`"${field}" may have ${longest} characters, not ${value.length}`);
}

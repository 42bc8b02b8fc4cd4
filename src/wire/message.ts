/** One message as it travels: what the channel writes into a parcel, and reads back out of it. */
import type { Destination } from "./route.ts";

/**
 * What a message is for. Those from `request` to `error` belong to a call, and are tied together by the request's number.
 * An event with a topic has a kind of its own, so that members which know no topics skip it.
 */
export const MessageKind = { event: 0, request: 1, cancel: 2, response: 3, error: 4, topicEvent: 5, fence: 6 } as const;
export type MessageKind = typeof MessageKind[keyof typeof MessageKind];

/** Whether it is a message for handlers, with a topic or without. */
export function isEvent(kind: MessageKind): boolean {
  return kind === MessageKind.event || kind === MessageKind.topicEvent;
}

/**
 * How a payload was turned into bytes: by MessagePack, not at all, or by the codec that its type names. A `layered` one
 * was changed by a layer afterwards, and cannot be read until that is undone.
 */
export const Encoding = { msgpack: 0, bytes: 1, custom: 2, layered: 3 } as const;
export type Encoding = typeof Encoding[keyof typeof Encoding];

/** Whose credit a parcel spends. Each scope has its own `messages` and `requests`; `system` needs none. */
export const Lane = { messages: 0, requests: 1, replies: 2, system: 3 } as const;
export type Lane = typeof Lane[keyof typeof Lane];

/** What one layer did to a message: whether it replaced the payload, and its header. */
export type LayerMark = readonly [name: string, changed: boolean, header?: unknown, ...later: unknown[]];

/** The optional fields of a message. A receiver ignores those that it does not know. */
export interface Extras {
  /** Of a `topicEvent`. */
  readonly topic?: string;
  /** The user's headers. */
  readonly headers?: Readonly<Record<string, string>>;
  /** The id of the message that this one replies to. */
  readonly replyTo?: string;
  /** The sender wants a response or error at this stage. */
  readonly ack?: "received" | "handled";
  /** On a request: an error should carry its stack trace. */
  readonly stack?: boolean;
  /** On the response to a `total` message that a cut placed: that cut's ballot. */
  readonly placedBy?: string;
  /** On the response to a `topicEvent`: the member does not subscribe to its topic. */
  readonly outside?: boolean;
  /** The layers that changed the payload or left a header, in the order in which they did. */
  readonly layers?: readonly LayerMark[];
  /** Of a `layered` payload: its encoding before the layers. */
  readonly encoding?: Encoding;
  /** What the receiver's layers noted. It is never encoded or decoded. */
  readonly notes?: Readonly<Record<string, unknown>>;
}

/** A message inside a parcel, whose header says who sent it, in which scope and to whom. */
export interface MessageRecord {
  readonly kind: MessageKind;
  /** The message type, or the method. */
  readonly type: string;
  /** Counts the sender's events and requests. The other kinds repeat the number of the one that they are about. */
  readonly number: number;
  readonly encoding: Encoding;
  /** The encoded `Extras`, if there are any. */
  readonly extras: Uint8Array | undefined;
  readonly payload: Uint8Array;
  /** For the header of its parcel. By default a channel's multicast goes to every site, and all else to none. */
  readonly destination?: Destination;
}

/** What each message costs in credit beyond its bytes, so that a limit in bytes limits the count too. */
export const MESSAGE_COST = 48;

/** The credit that a message takes from its sender until every receiver has consumed it. */
export function costOf({ payload, extras }: Pick<MessageRecord, "payload" | "extras">): number {
  return payload.length + (extras?.length ?? 0) + MESSAGE_COST;
}

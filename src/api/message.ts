import type { MusterError } from "../base/errors.ts";
import type { Member } from "./member.ts";
import type { InputOf, Messages, OutputOf } from "./schema.ts";

/** A received message. */
export interface Message<M extends Messages = Messages, T extends keyof M = keyof M & string> {
  readonly type: T;
  /** The payload, as its schema puts it out. */
  readonly data: OutputOf<M[T]>;
  readonly from: Member;
  /** This member, on a unicast. Absent on a multicast, and with a topic. */
  readonly to?: Member;
  /** The topic that it was sent with, if any. Never a pattern. */
  readonly topic?: string;
  /** Unique in the cluster, and the same at every receiver. */
  readonly id: string;
  readonly headers: Readonly<Record<string, string>>;
  /** The `id` of the message that this one replies to. */
  readonly replyTo?: string;
  /** What this member's layers noted about it. Absent without layers. */
  readonly notes?: Readonly<Record<string, unknown>>;
  /** Sends a unicast to `from`, with `replyTo` set. */
  reply<R extends keyof M & string>(type: R, data: InputOf<M[R]>, options?: ReplyOptions): Promise<void>;
}

/** A message of any of the types in `M`. Testing its `type` narrows its `data`. */
export type AnyMessage<M extends Messages = Messages> = { [T in keyof M & string]: Message<M, T> }[keyof M & string];

/**
 * - `fifo`: reliable, in each sender's order.
 * - `total`: also in one order at all members.
 * - `unordered`: reliable, but it may overtake.
 * - `unreliable`: never repaired, and dropped by a member that is behind.
 */
export type Delivery = "fifo" | "total" | "unordered" | "unreliable";

/** Lets a caller give up a wait. */
export interface WaitOptions {
  readonly signal?: AbortSignal;
}

/** Options of `reply`. */
export interface ReplyOptions extends WaitOptions {
  /** Default `"fifo"`. */
  readonly delivery?: Delivery;
  readonly headers?: Readonly<Record<string, string>>;
}

/** The members of one site, as the `to` of a send. */
export interface SiteAddress {
  readonly site: string;
  /** Only that site's master. */
  readonly master?: boolean;
}

/** Options of `send`, `trySend` and `sendBatch`. */
export interface SendOptions extends ReplyOptions {
  /** By default the whole group, the sender included. Members may be those of other sites. */
  readonly to?: Member | readonly Member[] | SiteAddress;
  /** Sends only to the members that `subscribe` to it, this one included. It does not go with `to`. */
  readonly topic?: string;
  /** Keeps a multicast, or a topic's message, within this site. Default `false` on a channel, and `true` in a scope. */
  readonly local?: boolean;
}

/** Options of a `send` that waits for its receivers. */
export interface AckOptions extends SendOptions {
  /** `received`: the message has been delivered there. `handled`: its handlers have also finished. */
  readonly ack: "received" | "handled";
  /**
   * Whom to wait for. Default `"all"`. `"quorum"` is for `total` multicasts: it waits until this member and enough others
   * to make a quorum have delivered the message at one place in the order, and rejects if that cannot be.
   */
  readonly until?: "first" | "majority" | "all" | "quorum";
  /** Milliseconds, from when the message enters the window. Default `timeouts.call`. */
  readonly timeout?: number;
}

/** Options of `call`. */
export interface CallOptions extends WaitOptions {
  /** Milliseconds. Default `timeouts.call`. */
  readonly timeout?: number;
  readonly headers?: Readonly<Record<string, string>>;
  /** Asks for the stack trace of an error that the handler throws. */
  readonly stack?: boolean;
}

/** Options of `callAll`. */
export interface CallAllOptions extends CallOptions {
  /** By default the whole view, the caller included and observers left out. */
  readonly to?: readonly Member[];
  /** Finishes once this many have answered with a value. Default `"all"`. */
  readonly until?: "first" | "majority" | "all";
}

/** One member's outcome. It is `pending` when `until` was met before that member answered. */
export type Result<T = undefined> =
  | { readonly member: Member; readonly status: "ok"; readonly value: T }
  | { readonly member: Member; readonly status: "error"; readonly error: MusterError }
  | { readonly member: Member; readonly status: "left" | "timeout" | "pending" };

/** What a method's handler knows about its call. */
export interface CallContext {
  readonly from: Member;
  readonly headers: Readonly<Record<string, string>>;
  /** What this member's layers noted about the request. Absent without layers. */
  readonly notes?: Readonly<Record<string, unknown>>;
  /** Aborts when the caller gives up, times out or leaves, or this member disconnects. */
  readonly signal: AbortSignal;
}

/** Options of `on` and `onBatch`. */
export interface SubscribeOptions {
  /** How many calls of the handler may be unfinished at once. 1 makes it serial. By default only credit limits it. */
  readonly concurrency?: number;
  /**
   * Saves the copy of a `Uint8Array` payload. The handler must not change it, and may read it only until it has returned
   * or its promise has settled, since the memory is then reused. Off by default.
   */
  readonly borrow?: boolean;
  /** Unsubscribes. */
  readonly signal?: AbortSignal;
}

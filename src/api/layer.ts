import type { Clock } from "../base/adapter.ts";
import type { Member, View } from "./member.ts";

/** What layers have noted about a message at this member. Notes are never sent. */
export type Notes = Record<string, unknown>;

/** One entry of the `layers` option. It holds no state itself, so many channels may share it. */
export interface Layer {
  /** Pairs the layer with its counterpart at other members. Unique in a stack. */
  readonly name: string;
  /** Shown in `describe()`. Plain data, and no secrets. */
  readonly settings?: Readonly<Record<string, unknown>>;
  /** It needs no counterpart, so it is left out when members compare their stacks. */
  readonly local?: boolean;
  /** Called at each `connect`. If it throws, so does `connect`. */
  start(context: LayerContext): LayerHooks;
}

/** What a running layer may use. */
export interface LayerContext {
  readonly self: Member;
  readonly clock: Clock;
  /** The channel's `limits.messageBytes`. */
  readonly messageBytes: number;
  /** Adds to one of the layer's counters in `stats()`. Default 1. */
  count(counter: string, amount?: number): void;
}

/** What a running layer does. All hooks are synchronous. One that throws fails its message, and nothing else. */
export interface LayerHooks {
  /** Sees a message that this member sends. The first layer of the stack comes first. */
  down?(message: LayerMessage): void;
  /** Sees a message that this member has received, before it is decoded. The last layer comes first. */
  up?(message: LayerMessage): void;
  /** Wraps each handler that a message or a request starts. It must call `handler` at once, and return its result. */
  around?(message: LayerMessage, handler: () => unknown): unknown;
  /** Hears that a payload of this size has left, and returns how many milliseconds the next must wait. */
  pace?(payloadBytes: number): number;
  /** Hears of each view, before the channel's watchers do. */
  view?(view: View): void;
  /** The connection has ended. */
  stop?(): void;
}

/** A message as one layer sees it. */
export interface LayerMessage {
  readonly kind: "message" | "request" | "response";
  /** The name of its scope. Empty for the channel itself. */
  readonly scope: string;
  /** The message type, or the method. */
  readonly type: string;
  /** The sender's `topic` option. */
  readonly topic?: string;
  readonly from: Member;
  /** The sender's `headers` option. */
  readonly headers: Readonly<Record<string, string>>;
  /** For the layers that come next and, on the way up, for handlers. */
  readonly notes: Notes;
  /** On the way up: whether the sender's counterpart replaced the payload, which only then may be replaced again. */
  readonly changed: boolean;
  /** The encoded data. To change it, assign other bytes: never write into these, nor into those afterwards. */
  payload: Uint8Array;
  /** This layer's own header: any value that MessagePack carries. On the way up it is a peer's input, so check it. */
  header: unknown;
  /** Stops the message here. */
  drop(): void;
}

/** All that has been declared in a channel or in one of its scopes. It outlives connections. */
import { type ChannelEvent, describeDiscard } from "../../api/events.ts";
import type { View } from "../../api/member.ts";
import type { CallContext, Message } from "../../api/message.ts";
import type { ScopeOptions } from "../../api/options.ts";
import type { AnySchema, Schema } from "../../api/schema.ts";
import type { ValueState } from "../../api/state.ts";
import { checkName } from "../../base/checks.ts";
import { MusterError, reasonOf } from "../../base/errors.ts";
import type { Logger } from "../../base/logger.ts";
import { suggestion } from "../../base/spelling.ts";
import { isThenable } from "../../base/waiting.ts";
import type { EventStream } from "./event_stream.ts";
import { PayloadFormat } from "./payload_format.ts";
import type { Subscription } from "./subscription.ts";

/** The names on the wire of the channel itself and of the library's own traffic. A user's scope starts with a slash. */
export const ROOT_SCOPE = "";
export const SYSTEM_SCOPE = "$";

/** How many undeclared message types are remembered after their last handler has gone. */
const MOST_IDLE_TYPES = 64;

/** A message type and its subscribers. The lists are replaced, never changed, so a handler may unsubscribe. */
export interface MessageType {
  readonly format: PayloadFormat;
  /** Whether it stands for all types that were neither declared nor subscribed to. */
  shared: boolean;
  each: readonly Subscription[];
  batch: readonly Subscription[];
  /** Whether it has ever had a handler. */
  subscribed: boolean;
}

/** A method and its handler. */
export interface Procedure {
  readonly input: PayloadFormat;
  readonly output: PayloadFormat;
  handler?: (input: unknown, context: CallContext) => unknown;
}

/** How a message came: to the whole group, or to this member alone, in its sender's order or not. */
export type Carriage = "multicast" | "unicast" | "unordered-unicast";

/** Sees the messages of every type. It must not throw. */
export type Tap = (message: Message, carriage: Carriage) => void;

/** Any event but a message. */
export type Notice = Exclude<ChannelEvent, { kind: "message" }>;

export class ScopeRegistry {
  readonly name: string;
  readonly parent: ScopeRegistry | undefined;
  /** The scopes that were opened from it, and are not closed. */
  readonly children: Set<ScopeRegistry> = new Set();
  /** What the open scopes of its channel have in all. */
  readonly census: { states: number };
  readonly updatesOnly: boolean;
  readonly states: Map<string, ValueState<unknown>> = new Map();
  readonly watchers: Set<{ readonly kind: string; readonly watcher: (value: never) => unknown }> = new Set();
  streams: readonly EventStream[] = [];
  /** They see each message before its handlers, and count as none. */
  taps: readonly Tap[] = [];
  /** What `beforeLeave` and `reportCounts` were given. Most scopes have neither. */
  leaveHooks: Set<{ readonly hook: (signal: AbortSignal) => unknown; readonly last: boolean }> | undefined;
  counts: (() => Readonly<Record<string, number>>) | undefined;
  /** Hears the number of each message of this member's that a quorum has confirmed. */
  onConfirmed: ((number: number) => void) | undefined;
  /** Set while it is being saved for the last time: why it sends nothing more. */
  refusal: MusterError | undefined;
  /** The view last dispatched here. */
  view: View | undefined;
  closed = false;
  readonly #messageTypes = new Map<string, MessageType>();
  /** The undeclared types that have lost their last handler, oldest first. */
  #idleTypes: Set<string> | undefined;
  readonly #procedures = new Map<string, Procedure>();
  /** What stands for every name, where none were declared. */
  readonly #anyMessageType: MessageType | undefined;
  readonly #anyProcedure: Procedure | undefined;
  readonly #logger: Required<Logger>;

  constructor(
    name: string,
    { messages, methods, updatesOnly }: ScopeOptions,
    logger: Required<Logger>,
    parent?: ScopeRegistry,
  ) {
    this.name = name;
    this.updatesOnly = updatesOnly ?? false;
    this.#logger = logger;
    this.parent = parent;
    this.census = parent?.census ?? { states: 0 };
    parent?.children.add(this);
    const anything = new PayloadFormat("The data");
    if (!messages) this.#anyMessageType = { format: anything, each: [], batch: [], shared: true, subscribed: false };
    if (!methods) this.#anyProcedure = { input: anything, output: anything };
    this.declare({ messages, methods });
  }

  /** Adds message types and methods. */
  declare({ messages, methods }: ScopeOptions): void {
    for (const [type, payload] of Object.entries(messages ?? {})) {
      this.#messageTypes.set(type, {
        format: new PayloadFormat(`The data of "${type}"`, payload),
        each: [],
        batch: [],
        shared: false,
        subscribed: false,
      });
    }
    for (const [method, { input, output, codec }] of Object.entries(methods ?? {})) {
      this.#procedures.set(method, {
        input: new PayloadFormat(`The input of "${method}"`, input, codec),
        output: new PayloadFormat(`The output of "${method}"`, output, codec),
      });
    }
  }

  /** Adds a method together with its handler. */
  provide<Input>(
    method: string,
    schemas: { readonly input: Schema<unknown, Input>; readonly output: AnySchema },
    handler: (input: Input, context: CallContext) => unknown,
  ): void {
    this.declare({ methods: { [method]: schemas } });
    this.procedure(method).handler = handler as Procedure["handler"];
  }

  /** The entry for a type that a peer named. */
  findMessageType(type: string): MessageType | undefined {
    return this.#messageTypes.get(type) ?? this.#anyMessageType;
  }

  findProcedure(method: string): Procedure | undefined {
    return this.#procedures.get(method) ?? this.#anyProcedure;
  }

  /** The entry for a type that the user named. With `own`, it is one to which subscribers can be added. */
  messageType(type: string, own = false): MessageType {
    return this.#messageTypes.get(type) ??
      undeclared("message type", type, this.#messageTypes, this.#anyMessageType, own);
  }

  procedure(method: string, own = false): Procedure {
    return this.#procedures.get(method) ?? undeclared("method", method, this.#procedures, this.#anyProcedure, own);
  }

  /** A type has lost a handler. Names that are made up as a program runs must not pile up. */
  unsubscribed(type: string): void {
    if (!this.#anyMessageType || !this.#isIdle(type)) return;
    const idle = this.#idleTypes ??= new Set();
    idle.delete(type);
    if (idle.add(type).size <= MOST_IDLE_TYPES) return;
    const [oldest] = idle;
    idle.delete(oldest);
    if (!this.#isIdle(oldest)) return;
    // A dispatch that is under way then looks the type up again.
    this.#messageTypes.get(oldest)!.shared = true;
    this.#messageTypes.delete(oldest);
  }

  removeHandler(method: string): void {
    if (this.#anyProcedure) this.#procedures.delete(method);
    else this.procedure(method).handler = undefined;
  }

  /** Tells watchers and iterators of an event. A scope's failures are its channel's too, so that none goes unseen. */
  raise(notice: Notice): void {
    if (notice.kind === "view") this.view = notice.view;
    const value = valueOf(notice);
    for (const stream of this.streams) stream.push(notice);
    for (const entry of [...this.watchers]) {
      if (entry.kind !== notice.kind || !this.watchers.has(entry)) continue;
      try {
        const result = entry.watcher(value as never);
        if (isThenable(result)) result.then(undefined, (thrown) => this.#watcherFailed(notice, thrown));
      } catch (thrown) {
        this.#watcherFailed(notice, thrown);
      }
    }
    const { kind } = notice;
    if (kind !== "error" && kind !== "invalid" && kind !== "site-unreachable" && kind !== "discarded") return;
    if (this.parent) this.parent.raise(notice);
    else if (kind === "discarded") this.#logger.warn(describeDiscard(notice));
    else this.#logger[notice.kind === "error" ? "error" : "warn"](notice.error.message);
  }

  /** Raises `closed`, and ends the iterators. */
  close(): void {
    if (this.closed) return;
    this.closed = true;
    this.census.states -= this.states.size;
    this.parent?.children.delete(this);
    this.raise({ kind: "closed" });
    for (const stream of this.streams) stream.end();
  }

  #isIdle(type: string): boolean {
    const entry = this.#messageTypes.get(type);
    return entry !== undefined && entry.each.length + entry.batch.length === 0;
  }

  #watcherFailed({ kind }: Notice, cause: unknown): void {
    const message = `A watcher of "${kind}" threw: ${reasonOf(cause)}`;
    if (kind === "error") this.#logger.error(message);
    else this.raise({ kind: "error", error: new MusterError("handler-failed", message, { cause }) });
  }
}

export function closedError(): MusterError {
  return new MusterError("closed", "This channel or scope has been closed: make a new one");
}

function undeclared<T>(what: string, name: string, declared: Map<string, T>, any: T | undefined, own: boolean): T {
  checkName(what, name);
  if (!any) throw new TypeError(`There is no ${what} "${name}": ${suggestion(name, [...declared.keys()])}`);
  if (own) declared.set(name, { ...any, shared: false });
  return declared.get(name) ?? any;
}

function valueOf(notice: Notice): unknown {
  if (notice.kind === "disconnected") return { cluster: notice.cluster, error: notice.error };
  if (notice.kind === "discarded") {
    const { kind: _, ...discard } = notice;
    return discard;
  }
  if ("view" in notice) return notice.view;
  if ("member" in notice) return notice.member;
  if ("error" in notice) return notice.error;
  if ("site" in notice) return notice.site;
  return "cluster" in notice ? notice.cluster : undefined;
}

import { z } from "zod";
import type { ChannelEvent, Discard, Watchable } from "../api/events.ts";
import { InvalidValueError } from "../api/invalid_value.ts";
import type { Member, View } from "../api/member.ts";
import type {
  AckOptions,
  CallAllOptions,
  CallContext,
  CallOptions,
  Message,
  Result,
  SendOptions,
  SubscribeOptions,
  WaitOptions,
} from "../api/message.ts";
import type { ScopeOptions, Timeouts } from "../api/options.ts";
import type { InputOf, Messages, Methods, OutputOf } from "../api/schema.ts";
import type { FetchStateOptions, SavedOptions, StreamState, ValueState } from "../api/state.ts";
import type { Clock } from "../base/adapter.ts";
import { checkChoice, checkFunction, checkKeys, checkName, parseOptions } from "../base/checks.ts";
import type { MusterError } from "../base/errors.ts";
import { abortable, onAbort } from "../base/waiting.ts";
import { runAround } from "../features/layer_stack/stack.ts";
import { declareState, withdrawState } from "../features/state/declarations.ts";
import { storedNamesOf } from "../features/state/keeping.ts";
import { subscribe } from "../features/topics/subscribe.ts";
import { notAMember } from "../messaging/errors.ts";
import { EventStream } from "../messaging/scopes/event_stream.ts";
import type { Procedure, ScopeRegistry } from "../messaging/scopes/registry.ts";
import { schemas } from "../messaging/scopes/schema_options.ts";
import { Subscription } from "../messaging/scopes/subscription.ts";
import type { Lifecycle, Status } from "./lifecycle.ts";
import { Sending, sendings } from "./sending.ts";

const WATCHABLE = [
  "view",
  "suspect",
  "block",
  "unblock",
  "connected",
  "disconnected",
  "closed",
  "invalid",
  "discarded",
  "error",
  "site-up",
  "site-down",
  "site-unreachable",
];
const scopeOptions = z.strictObject({ ...schemas, updatesOnly: z.boolean() }).partial();

/** What a channel and a scope have in common: messages, calls and state within one namespace. */
export abstract class ScopeBase<M extends Messages = Messages, C extends Methods = Methods> {
  /**
   * Never set. A mapped type here makes the compiler compare two channels by their methods, not by their type arguments,
   * so that a typed channel can be passed where a `Channel` is wanted.
   */
  declare protected readonly "~messages"?: { [T in keyof M]-?: M[T] };
  readonly #lifecycle: Lifecycle;
  readonly #registry: ScopeRegistry;

  /** @internal */
  protected constructor(lifecycle: Lifecycle, registry: ScopeRegistry) {
    this.#lifecycle = lifecycle;
    this.#registry = registry;
  }

  /** Where the channel is in its life. */
  get status(): Status {
    return this.#registry.closed ? "closed" : this.#lifecycle.status;
  }

  /** This member. Throws `not-connected` when there is none. */
  get self(): Member {
    const self = this.#lifecycle.session?.roster.self;
    if (!self) throw this.#lifecycle.unavailable(this.#registry);
    return self;
  }

  /** The view last dispatched. Throws `not-connected` when there is none. */
  get view(): View {
    const view = this.#registry.view ?? this.#lifecycle.root.view ?? this.#lifecycle.session?.roster.view;
    if (!view) throw this.#lifecycle.unavailable(this.#registry);
    return view;
  }

  /** The channel's monotonic clock, which the simulator replaces. */
  get clock(): Clock {
    const { clock } = this.#lifecycle;
    if (!clock) throw this.#lifecycle.unavailable(this.#registry);
    return clock;
  }

  /** The name of the cluster, from `connect` until `disconnect`. */
  get cluster(): string | undefined {
    return this.#lifecycle.cluster;
  }

  /** The channel's timeouts, with the defaults filled in. */
  get timeouts(): Timeouts {
    return this.#lifecycle.settings.timeouts;
  }

  /** Sends a message, and resolves with one result for each receiver once they have acknowledged it. */
  send<T extends keyof M & string>(type: T, data: InputOf<M[T]>, options: AckOptions): Promise<Result[]>;
  /**
   * Sends a message. It resolves when the message has entered the window, so awaiting it is the back-pressure.
   *
   * By default it goes to the whole group, this member included, with `delivery: "fifo"`, and waits for credit without
   * a time limit.
   *
   * @example
   * ```ts
   * import type { Channel } from "@muster/cluster";
   * declare const channel: Channel;
   *
   * await channel.send("price", { sku: "a-1", cents: 950 });
   * await channel.send("debit", { cents: 500 }, { delivery: "total" });
   * await channel.send("hint", "flush your cache", { to: channel.view.coordinator });
   * ```
   *
   * @throws {MusterError} `invalid-data`, `too-large`, `overloaded`, `not-a-member`, `member-left`, `no-quorum`,
   * `unreachable`, `layer-failed`, `aborted`, `not-connected` or `closed`.
   */
  send<T extends keyof M & string>(type: T, data: InputOf<M[T]>, options?: SendOptions): Promise<void>;
  send(type: string, data: unknown, options?: SendOptions): Promise<void | Result[]> {
    try {
      return this.#lifecycle.usable(this.#registry).sender.send(this.#registry, type, data, options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Sends a message if that needs no wait, and says whether it did. It throws where `send` would reject. */
  trySend<T extends keyof M & string>(type: T, data: InputOf<M[T]>, options?: SendOptions): boolean {
    return this.#lifecycle.usable(this.#registry).sender.trySend(this.#registry, type, data, options);
  }

  /** Sends one message for each item: all of them, or none if one is invalid. */
  async sendBatch<T extends keyof M & string>(
    type: T,
    items: Iterable<InputOf<M[T]>>,
    options?: SendOptions,
  ): Promise<void> {
    await this.#lifecycle.usable(this.#registry).sender.sendBatch(this.#registry, type, items, options);
  }

  /** Resolves when every member has received all that this one has sent, in any scope. */
  async flush(options: WaitOptions = {}): Promise<void> {
    checkKeys(options, ["signal"], "flush");
    await this.#lifecycle.usable(this.#registry).features.calls.flush(options, true);
  }

  /**
   * Calls `handler` for each message of a type. Its promise holds back the sender. Returns the function that
   * unsubscribes.
   *
   * By default `concurrency` is unlimited: handlers start in the messages' order, and may overlap. One that throws
   * raises an `error` event with the code `handler-failed`. A message that fails its schema raises `invalid` and is
   * skipped.
   *
   * @example
   * ```ts
   * import type { Channel } from "@muster/cluster";
   * declare const channel: Channel;
   *
   * const unsubscribe = channel.on("price", ({ from, data }) => console.log(from.name, data), { concurrency: 1 });
   * unsubscribe();
   * ```
   *
   * @throws {TypeError} If the channel declares `messages`, and this type is not among them.
   */
  on<T extends keyof M & string>(
    type: T,
    handler: (message: Message<M, T>) => unknown,
    options?: SubscribeOptions,
  ): () => void {
    return this.#addHandler("each", type, handler, options);
  }

  /** Like `on`, for runs of messages from one sender that arrived together. */
  onBatch<T extends keyof M & string>(
    type: T,
    handler: (messages: Message<M, T>[]) => unknown,
    options?: SubscribeOptions,
  ): () => void {
    return this.#addHandler("batch", type, handler, options);
  }

  /**
   * Has this member get the messages that are sent with a topic, or with any that a pattern such as `"room/*"` or `"*"`
   * covers. They go to the handlers of their type. Resolves, with the function that unsubscribes, once every member
   * knows: nothing that is sent after that is missed.
   *
   * Subscriptions are counted, may be made before `connect`, and last through a reconnect. `signal` unsubscribes too.
   *
   * @example
   * ```ts
   * import type { Channel } from "@muster/cluster";
   * declare const channel: Channel;
   *
   * channel.on("said", ({ topic, data }) => console.log(topic, data));
   * const unsubscribe = await channel.subscribe("room/42");
   * await channel.send("said", "hello", { topic: "room/42" });
   * unsubscribe();
   * ```
   *
   * @throws {MusterError} `overloaded`, `timeout`, `aborted` or `closed`. A `TypeError` for a `*` in any other place.
   */
  subscribe(topic: string, options: WaitOptions = {}): Promise<() => void> {
    const { subscriptions, session } = this.#lifecycle;
    return subscribe({ subscriptions, topics: session?.features.topics }, this.#registry, topic, options);
  }

  /**
   * Calls `watcher` for each event of a kind, in one order with the messages. Returns the function that stops that.
   *
   * It starts with the next event: read `view` for the present one. A watcher that throws raises an `error` event with
   * the code `handler-failed`.
   *
   * @example
   * ```ts
   * import type { Channel } from "@muster/cluster";
   * declare const channel: Channel;
   *
   * channel.watch("view", ({ joined, left }) => console.log(joined.length, "joined and", left.length, "left"));
   * channel.watch("error", (error) => console.error(error.code, error.message));
   * ```
   *
   * @throws {TypeError} If there is no such kind of event.
   */
  watch<K extends keyof Watchable>(kind: K, watcher: (value: Watchable[K]) => unknown): () => void {
    checkChoice("kind", String(kind), WATCHABLE);
    checkFunction("A watcher", watcher);
    const entry = { kind, watcher };
    this.#registry.watchers.add(entry);
    return () => void this.#registry.watchers.delete(entry);
  }

  /**
   * Has `close` and `disconnect` run `hook` first, while this member can still send, call and answer. Returns the
   * function that removes the hook.
   *
   * All hooks run together, for at most `timeouts.leave`, and then their `signal` aborts. One that throws or is late
   * raises an `error` event, and the member leaves all the same. A hook must not await `close` or `disconnect`.
   * Those with `last` start once the others have finished, if time is left: use it to end what other hooks may need.
   *
   * @example
   * ```ts
   * import type { Channel } from "@muster/cluster";
   * declare const channel: Channel;
   *
   * channel.beforeLeave((signal) => channel.send("goodbye", null, { ack: "handled", signal }));
   * ```
   */
  beforeLeave(hook: (signal: AbortSignal) => unknown, options: { readonly last?: boolean } = {}): () => void {
    checkFunction("A hook", hook);
    checkKeys(options, ["last"], "beforeLeave");
    const entry = { hook, last: options.last === true };
    const hooks = this.#registry.leaveHooks ??= new Set();
    hooks.add(entry);
    return () => void hooks.delete(entry);
  }

  /** Yields messages and events in one order, from now until `close`. Unread messages hold back their senders. */
  events(options: WaitOptions = {}): AsyncIterableIterator<ChannelEvent<M>> {
    checkKeys(options, ["signal"], "events");
    const registry = this.#registry;
    const unlisten = onAbort(options.signal, () => stream.return());
    const stream = new EventStream(() => {
      unlisten();
      registry.streams = registry.streams.filter((other) => other !== stream);
    });
    registry.streams = [...registry.streams, stream];
    if (registry.closed || options.signal?.aborted) stream.end();
    return stream as AsyncIterableIterator<ChannelEvent<M>>;
  }

  /**
   * Answers calls of a method. Returns the function that removes the handler.
   *
   * Calls run concurrently. What the handler throws reaches the caller as `handler-failed`, and without a handler a
   * call fails as `unknown-method`. The context's `signal` aborts when the caller gives up or leaves.
   *
   * @example
   * ```ts
   * import type { Channel } from "@muster/cluster";
   * declare const channel: Channel;
   *
   * channel.handle("greet", (name, { from }) => `Hello ${name}, says ${channel.self.name} to ${from.name}`);
   * ```
   *
   * @throws {TypeError} If the method has a handler already, or the channel declares `methods` and it is not among
   * them.
   */
  handle<K extends keyof C & string>(
    method: K,
    handler: (
      input: OutputOf<C[K]["input"]>,
      context: CallContext,
    ) => InputOf<C[K]["output"]> | PromiseLike<InputOf<C[K]["output"]>>,
  ): () => void {
    checkFunction("A handler", handler);
    const procedure = this.#registry.procedure(method, true);
    if (procedure.handler) throw new TypeError(`"${method}" already has a handler: remove that one first`);
    const bare = handler as NonNullable<Procedure["handler"]>;
    const installed: typeof bare = this.#lifecycle.settings.layers.length === 0
      ? bare
      : (input, context) => runAround(context.notes, () => bare(input, context));
    procedure.handler = installed;
    return () => {
      if (this.#registry.findProcedure(method)?.handler === installed) this.#registry.removeHandler(method);
    };
  }

  /**
   * Calls a method at one member. Its handler runs at most once, and an error's `delivered` says whether it may have.
   *
   * The default `timeout` is `timeouts.call`, 30 s, and covers the wait for credit too.
   *
   * @example
   * ```ts
   * import type { Channel } from "@muster/cluster";
   * declare const channel: Channel;
   *
   * const greeting = await channel.call(channel.view.coordinator, "greet", "Ann", { timeout: 2000 });
   * ```
   *
   * @throws {MusterError} `handler-failed`, `unknown-method`, `invalid-data`, `timeout`, `member-left`, `not-a-member`,
   * `too-large`, `overloaded`, `aborted`, `not-connected` or `closed`.
   */
  call<K extends keyof C & string>(
    member: Member,
    method: K,
    input: InputOf<C[K]["input"]>,
    options?: CallOptions,
  ): Promise<OutputOf<C[K]["output"]>> {
    try {
      const { requester } = this.#lifecycle.usable(this.#registry).features.calls;
      return requester.call(this.#registry, member, method, input, options) as Promise<OutputOf<C[K]["output"]>>;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /**
   * Calls a method at many members, and resolves with one result for each. A member that fails, leaves or is late has
   * that as its `status`, and does not make the call reject.
   *
   * By default it calls every member but the observers, this one included, and waits for all of them for
   * `timeouts.call`, 30 s.
   *
   * @example
   * ```ts
   * import type { Channel } from "@muster/cluster";
   * declare const channel: Channel;
   *
   * for (const result of await channel.callAll("load", null, { timeout: 2000 })) {
   *   console.log(result.member.name, result.status === "ok" ? result.value : result.status);
   * }
   * ```
   *
   * @throws {MusterError} `invalid-data`, `too-large`, `overloaded`, `aborted`, `not-connected` or `closed`.
   */
  async callAll<K extends keyof C & string>(
    method: K,
    input: InputOf<C[K]["input"]>,
    options?: CallAllOptions,
  ): Promise<Result<OutputOf<C[K]["output"]>>[]> {
    const { requester } = this.#lifecycle.usable(this.#registry).features.calls;
    return await requester.callAll(this.#registry, method, input, options) as Result<OutputOf<C[K]["output"]>>[];
  }

  /** Declares a state that travels as a stream of bytes. */
  state(name: string, state: StreamState): () => void;
  /**
   * Declares a state that joiners get from the group, and that a merge settles. Returns the function that withdraws it.
   *
   * Without `merge`, the copy that wins a merge replaces the others, whose members get a `discarded` event. A transfer
   * that fails is `state-failed`: from `connect`, or later as an `error` event.
   *
   * @example
   * ```ts
   * import type { Channel } from "@muster/cluster";
   * declare const channel: Channel;
   *
   * let total = 0;
   * channel.on("add", ({ data }) => total += Number(data));
   * channel.state("total", { get: () => total, set: (value: number) => total = value });
   * await channel.connect("shop");
   * ```
   *
   * @throws {TypeError} If the name is taken. A `RangeError` if the channel has 20,000 states and blocks already.
   */
  state<Input, Output = Input>(name: string, state: ValueState<Input, Output>): () => void;
  state(name: string, state: ValueState<unknown>): () => void {
    const registry = this.#registry;
    checkName("state", name);
    checkFunction(`"get"`, state?.get);
    checkFunction(`"set"`, state.set);
    if (state.merge !== undefined) checkFunction(`"merge"`, state.merge);
    const replica = () =>
      registry.closed ? undefined : this.#lifecycle.session?.features.states.replicas.get(registry.name);
    declareState(registry, name, state);
    replica()?.declared(name);
    return () => {
      if (withdrawState(registry, name, state)) replica()?.withdrawn(name);
    };
  }

  /** Replaces a state with another member's, as exactly as at a join. With no other that has it, it stays as it is. */
  async fetchState(name: string, options: FetchStateOptions = {}): Promise<void> {
    checkKeys(options, ["from", "signal"], "fetchState");
    checkChoice("name", String(name), [...this.#registry.states.keys()]);
    const { from, signal } = options;
    const { features: { states }, roster } = this.#lifecycle.usable(this.#registry);
    if (from && !roster.get(from.id)) throw notAMember(from);
    await abortable(states.replicas.get(this.#registry.name)!.fetch(name, from), signal, "fetchState");
  }

  /**
   * Resolves once the states that have a `storage` are in it, with every update that this member has sent.
   *
   * @example
   * ```ts
   * import type { Channel } from "@muster/cluster";
   * declare const channel: Channel;
   *
   * await channel.send("add", 5, { delivery: "total" });
   * await channel.saved();
   * ```
   *
   * @throws {MusterError} `timeout`, `storage-invalid`, `no-quorum`, `state-failed`, `unsupported`, `aborted`,
   * `not-connected` or `closed`. A `TypeError` if no state has a `storage`.
   */
  async saved(options: SavedOptions = {}): Promise<void> {
    checkKeys(options, ["signal", "timeout"], "saved");
    if (storedNamesOf(this.#registry).length === 0) throw new TypeError(`"saved" needs the option "storage"`);
    const replica = this.#lifecycle.usable(this.#registry).features.states.replicas.get(this.#registry.name)!;
    await (replica.keeper ?? await replica.keeping!).saved!(options);
  }

  /** Resolves once there is a view and the states are set. `connect` covers the scopes that were made before it. */
  async ready(options: WaitOptions = {}): Promise<void> {
    checkKeys(options, ["signal"], "ready");
    const { features: { states } } = await abortable(this.#lifecycle.nextSession(), options.signal, "ready");
    const replica = states.replicas.get(this.#registry.name);
    if (!replica || this.#registry.closed) throw this.#lifecycle.unavailable(this.#registry);
    await abortable(replica.ready.promise, options.signal, "ready");
  }

  /**
   * Opens a namespace with its own types, methods, states and credit. Members that lack it ignore its traffic.
   *
   * By default it takes any type and method, and its multicasts stay within this site.
   *
   * @example
   * ```ts
   * import type { Channel } from "@muster/cluster";
   * declare const channel: Channel;
   *
   * const room = channel.scope("room-42");
   * await room.ready();
   * await room.send("said", "hello");
   * room.close();
   * ```
   *
   * @throws {TypeError} If a scope of this name is open. A `MusterError` with the code `closed` if this one is not.
   */
  scope<const SM extends Messages = Messages, const SC extends Methods = Methods>(
    name: string,
    options?: ScopeOptions<SM, SC>,
  ): Scope<SM, SC> {
    checkName("scope", name);
    const checked = parseOptions<ScopeOptions>(scopeOptions, options, "scope");
    const lifecycle = this.#lifecycle;
    return new Scope(lifecycle, lifecycle.open(`${this.#registry.name}/${name}`, checked, this.#registry));
  }

  #addHandler(
    list: "each" | "batch",
    type: string,
    handler: (input: never) => unknown,
    options: SubscribeOptions = {},
  ) {
    checkKeys(options, ["concurrency", "borrow", "signal"], "on");
    checkFunction("A handler", handler);
    const { concurrency = Infinity, borrow = false, signal } = options;
    if (typeof borrow !== "boolean") throw new TypeError(`"borrow" is true or false`);
    if (!(concurrency >= 1 && Math.floor(concurrency) === concurrency)) {
      throw new RangeError(`"concurrency" is a whole number from 1 up, not ${concurrency}`);
    }
    const messageType = this.#registry.messageType(type, true);
    const wrapped = list === "batch" || this.#lifecycle.settings.layers.length === 0
      ? handler
      : (message: Message) => runAround(message.notes, () => handler(message as never));
    const subscription = new Subscription(this.#registry, wrapped, concurrency, borrow);
    const unsubscribe = (): void => {
      unlisten();
      subscription.cancel();
      messageType[list] = messageType[list].filter((other) => other !== subscription);
      this.#registry.unsubscribed(type);
    };
    const unlisten = onAbort(signal, unsubscribe);
    if (signal?.aborted) unsubscribe();
    else {
      messageType[list] = [...messageType[list], subscription];
      messageType.subscribed = true;
    }
    return unsubscribe;
  }
}

/** A namespace within a channel, for a library or a building block. `channel.scope` makes one. */
export class Scope<M extends Messages = Messages, C extends Methods = Methods> extends ScopeBase<M, C> {
  readonly #lifecycle: Lifecycle;
  readonly #registry: ScopeRegistry;

  /** @internal */
  constructor(lifecycle: Lifecycle, registry: ScopeRegistry) {
    super(lifecycle, registry);
    sendings.set(this, new Sending(lifecycle, registry));
    this.#lifecycle = lifecycle;
    this.#registry = registry;
  }

  /** Its name, behind those of the scopes that it is inside, with a slash after each. */
  get name(): string {
    return this.#registry.name.slice(1);
  }

  /**
   * Asks the members of the view which of them have this scope open, and resolves with those, in the view's order. One
   * of Muster's first release cannot say, and is left out.
   *
   * @throws {MusterError} `timeout` if a member does not answer, `aborted`, `not-connected` or `closed`.
   */
  async members(options: Pick<CallOptions, "timeout" | "signal"> = {}): Promise<Member[]> {
    checkKeys(options, ["timeout", "signal"], "members");
    return await this.#lifecycle.usable(this.#registry).features.calls.membersWith(this.#registry.name, options);
  }

  /** Raises `error` here and on the channel, for a library's failure that no promise is waiting for. */
  report(error: MusterError): void {
    this.#registry.raise(error instanceof InvalidValueError ? { kind: "invalid", error } : { kind: "error", error });
  }

  /** Raises `discarded` here and on the channel, for what a library has dropped by rules of its own. */
  reportDiscard({ state, block, updates, keys, value }: Omit<Discard, "scope">): void {
    const scope = this.#registry.parent!.name.slice(1);
    this.#registry.raise({ kind: "discarded", state, block, scope, updates, keys, value });
  }

  /** Has the channel's `stats()` call `read`, and give its result under `scopes`. It replaces an earlier function. */
  reportCounts(read: () => Readonly<Record<string, number>>): void {
    checkFunction("The argument of reportCounts", read);
    this.#registry.counts = read;
  }

  /** Stops delivery to this scope and those inside it, and frees its name. Idempotent. */
  close(): void {
    this.#lifecycle.release(this.#registry);
  }

  /** Closes the scope. */
  [Symbol.dispose](): void {
    this.close();
  }
}

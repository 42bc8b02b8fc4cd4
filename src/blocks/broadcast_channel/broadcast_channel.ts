import { z } from "zod";
import type { Scope } from "../../channel/scope.ts";
import { deserialize, serialize } from "./clones.ts";
import { guarded, openScope, type Parent } from "../common/scopes.ts";

type Handler = ((this: BroadcastChannel, event: MessageEvent) => unknown) | null;

/** What the broadcast channels on one parent share. */
interface BroadcastRegistry {
  readonly scope: Scope<typeof messages>;
  /** The open ones by name, oldest first. */
  readonly open: Map<string, Set<BroadcastChannel>>;
}

const messages = { post: z.tuple([z.string(), z.string()]) };
const hubs = new WeakMap<Parent, BroadcastRegistry>();

/** The web's `BroadcastChannel`, reaching every member of the group. */
export class BroadcastChannel extends EventTarget {
  readonly #hub: BroadcastRegistry;
  readonly #name: string;
  readonly #handlers = new Map<string, NonNullable<Handler>>();
  readonly #callHandler = (event: Event): unknown => this.#handlers.get(event.type)?.call(this, event as MessageEvent);
  #guards: WeakMap<object, (event: Event) => unknown> | undefined;
  #closed = false;

  /** A class with the standard constructor, which takes only a name, for code that was written for the web's. */
  static on(parent: Parent): new (name: string) => BroadcastChannel {
    BroadcastChannel.#hubOf(parent);
    return class extends BroadcastChannel {
      constructor(...name: [string]) {
        super(parent, ...name);
      }
    };
  }

  /** Starts to receive what is posted under this name. */
  constructor(parent: Parent, name: string) {
    super();
    if (arguments.length < 2) throw new TypeError("A BroadcastChannel needs a name");
    this.#name = `${name}`;
    const { open } = this.#hub = BroadcastChannel.#hubOf(parent);
    open.set(this.#name, (open.get(this.#name) ?? new Set()).add(this));
  }

  /** The name that it was opened with. */
  get name(): string {
    return this.#name;
  }

  /** Called for each message. */
  get onmessage(): Handler {
    return this.#handlers.get("message") ?? null;
  }

  set onmessage(handler: Handler) {
    this.#setHandler("message", handler);
  }

  /** Called for each message that cannot be read. */
  get onmessageerror(): Handler {
    return this.#handlers.get("messageerror") ?? null;
  }

  set onmessageerror(handler: Handler) {
    this.#setHandler("messageerror", handler);
  }

  /** Sends a clone to every other open object of this name. If it cannot leave this member, the channel raises `error`. */
  postMessage(message: unknown): void {
    if (arguments.length === 0) throw new TypeError("postMessage needs a message");
    if (this.#closed) throw new DOMException("This BroadcastChannel has been closed", "InvalidStateError");
    const { scope, open } = this.#hub;
    const text = serialize(message);
    scope.send("post", [this.#name, text]).catch((error) => scope.report(error));
    for (const other of open.get(this.#name) ?? []) {
      if (other === this) continue;
      const deliver = () => other.#deliver(text);
      try {
        scope.clock.defer(deliver);
      } catch {
        // There is no clock before the first `connect`.
        queueMicrotask(deliver);
      }
    }
  }

  /** Stops receiving. What it has posted still arrives. Idempotent. */
  close(): void {
    const { open } = this.#hub;
    this.#closed = true;
    if (open.get(this.#name)?.delete(this) && open.get(this.#name)!.size === 0) open.delete(this.#name);
  }

  /** As for any `EventTarget`, with the type of the event known. */
  override addEventListener(
    type: "message" | "messageerror",
    listener: NonNullable<Handler>,
    options?: Parameters<EventTarget["addEventListener"]>[2],
  ): void;
  override addEventListener(...args: Parameters<EventTarget["addEventListener"]>): void;
  override addEventListener(...args: [string, unknown, unknown?]): void {
    const [type, listener, options] = args as Parameters<EventTarget["addEventListener"]>;
    super.addEventListener(type, this.#guard(listener), options);
  }

  /** As for any `EventTarget`, with the type of the event known. */
  override removeEventListener(
    type: "message" | "messageerror",
    listener: NonNullable<Handler>,
    options?: Parameters<EventTarget["removeEventListener"]>[2],
  ): void;
  override removeEventListener(...args: Parameters<EventTarget["removeEventListener"]>): void;
  override removeEventListener(...args: [string, unknown, unknown?]): void {
    const [type, listener, options] = args as Parameters<EventTarget["removeEventListener"]>;
    super.removeEventListener(type, this.#guard(listener), options);
  }

  static #hubOf(parent: Parent): BroadcastRegistry {
    const known = hubs.get(parent);
    if (known) return known;
    const scope = openScope(parent, "broadcast", "channels", { messages, methods: {} });
    const hub: BroadcastRegistry = { scope, open: new Map() };
    scope.on("post", ({ from, data: [name, text] }) => {
      if (from.id !== scope.self.id) [...hub.open.get(name) ?? []].forEach((each) => each.#deliver(text));
    });
    hubs.set(parent, hub);
    return hub;
  }

  /** A handler keeps its place among the listeners when it is replaced, and loses it when it is cleared. */
  #setHandler(type: string, handler: Handler): void {
    if (typeof handler === "function") {
      this.#handlers.set(type, handler);
      this.addEventListener(type, this.#callHandler);
    } else {
      this.#handlers.delete(type);
      this.removeEventListener(type, this.#callHandler);
    }
  }

  /** The runtimes treat a listener's throw as uncaught, and any member's message may cause one. */
  #guard<Listener>(listener: Listener): Listener {
    if (Object(listener) !== listener) return listener;
    const given = listener as ((event: Event) => unknown) | { handleEvent(event: Event): unknown };
    const call = (event: Event) => typeof given === "function" ? given.call(this, event) : given.handleEvent(event);
    const guards = this.#guards ??= new WeakMap();
    if (!guards.has(given)) {
      guards.set(given, (event) => guarded(this.#hub.scope, `A listener of "${this.#name}"`, () => call(event)));
    }
    return guards.get(given) as Listener;
  }

  #deliver(text: string): void {
    if (this.#closed) return;
    let event: MessageEvent;
    try {
      const data = deserialize(text);
      // Some runtimes turn an `undefined` that is given to the constructor into `null`.
      event = Object.defineProperty(new MessageEvent("message"), "data", { value: data, enumerable: true });
    } catch {
      event = new MessageEvent("messageerror");
    }
    this.dispatchEvent(event);
  }
}

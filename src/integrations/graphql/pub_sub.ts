import { z } from "zod";
import { checkFunction, name, parseOptions } from "../../base/checks.ts";
import type { MusterError } from "../../base/errors.ts";
import type { Parent } from "../../blocks/common/scopes.ts";
import { EventIterator } from "./iterator.ts";
import { closedError, type Listening, type TriggerListener, Triggers } from "./triggers.ts";

/** Options of `pubSub`. */
export interface PubSubOptions {
  /** Keeps it apart from those of other names in the group. Default `"default"`. */
  readonly name?: string;
  /** How far an iterator's reader may fall behind before the iterator fails as `overloaded`. Default 10,000. */
  readonly maxQueued?: number;
  /** With `"total"`, all subscribers get events in one order, and publishing needs the quorum. Default `"fifo"`. */
  readonly delivery?: "fifo" | "total";
}

/** Options of a subscription. */
export interface TriggerOptions {
  /** Makes each `*` in the trigger stand for any text. This member is then sent all events, and filters them. */
  readonly pattern?: boolean;
}

/** A listener as `addEventListener` takes it. */
export type PubSubListener = ((event: never) => unknown) | { handleEvent(event: never): unknown };

const shape = z.strictObject({ name, maxQueued: z.int().min(1), delivery: z.enum(["fifo", "total"]) }).partial();

/** Those of one name on one channel share a scope, which closes with the last of them. */
const shared = new WeakMap<Parent, Map<string, { readonly triggers: Triggers; users: number }>>();

/** Both an engine for graphql-subscriptions and an event target for Yoga. `Events` gives each trigger's payload. */
export class PubSub<Events extends object = Record<string, unknown>> {
  readonly #triggers: Triggers;
  readonly #release: () => void;
  readonly #maxQueued: number;
  readonly #delivery: "fifo" | "total";
  readonly #listening = new Map<TriggerListener, Listening>();
  readonly #byId = new Map<number, TriggerListener>();
  readonly #byType = new Map<string, Map<PubSubListener, () => void>>();
  #lastId = 0;
  #closed = false;

  /** The same as `pubSub(parent, options)`. */
  constructor(parent: Parent, options?: PubSubOptions) {
    const { name = "default", maxQueued = 10_000, delivery = "fifo" } = parseOptions<PubSubOptions>(
      shape,
      options,
      "pubSub",
    );
    const byName = shared.get(parent) ?? new Map<string, { readonly triggers: Triggers; users: number }>();
    const share = byName.get(name) ?? { triggers: new Triggers(parent, name), users: 0 };
    shared.set(parent, byName.set(name, share));
    share.users++;
    this.#triggers = share.triggers;
    this.#maxQueued = maxQueued;
    this.#delivery = delivery;
    this.#release = () => {
      if (--share.users > 0) return;
      byName.delete(name);
      share.triggers.close();
    };
  }

  /**
   * Sends an event to the trigger's subscribers at every member. Awaiting it is the back-pressure.
   *
   * @throws {MusterError} `invalid-data`, `too-large`, `overloaded`, `no-quorum`, `not-connected` or `closed`.
   */
  publish<K extends keyof Events & string>(trigger: K, payload: Events[K]): Promise<void> {
    if (this.#closed) return Promise.reject(closedError());
    return this.#triggers.publish(String(trigger), payload, this.#delivery);
  }

  /**
   * Calls `onMessage` with each of the trigger's payloads. Resolves, with the id to unsubscribe by, once every member
   * knows.
   *
   * @throws {MusterError} `overloaded`, `timeout` or `closed`.
   */
  async subscribe<K extends keyof Events & string>(
    trigger: K,
    onMessage: (payload: Events[K]) => unknown,
    options?: TriggerOptions,
  ): Promise<number> {
    checkFunction(`"onMessage"`, onMessage);
    const id = ++this.#lastId;
    const listener = { event: (payload: unknown) => onMessage(payload as Events[K]) };
    try {
      const { known } = this.#listen(trigger, options, listener);
      this.#byId.set(id, listener);
      await known;
    } catch (error) {
      this.unsubscribe(id);
      throw this.#closed ? closedError() : error;
    }
    return id;
  }

  /** Ends a subscription. An id that has none is ignored. */
  unsubscribe(id: number): void {
    const listener = this.#byId.get(id);
    this.#byId.delete(id);
    if (listener) this.#stop(listener);
  }

  /**
   * The payloads of these triggers, from the first `next` until `return`. It fails as `overloaded` once its reader is
   * `maxQueued` behind, and as `closed` with the channel.
   *
   * Leave out `Result`. It lets this class pass for a `PubSubEngine`, whose iterator is a class with private members.
   */
  asyncIterableIterator<T = unknown, Result extends AsyncIterableIterator<T> = AsyncIterableIterator<T>>(
    triggers: string | readonly string[],
    options?: TriggerOptions,
  ): Result {
    const sources = [triggers].flat().map((trigger) => (listener: TriggerListener) => {
      this.#listen(trigger, options, listener);
      return () => this.#stop(listener);
    });
    return new EventIterator<T>(sources, this.#maxQueued) as AsyncIterableIterator<T> as Result;
  }

  /** The name of `asyncIterableIterator` before graphql-subscriptions 3. */
  asyncIterator<T = unknown>(triggers: string | readonly string[], options?: TriggerOptions): AsyncIterableIterator<T> {
    return this.asyncIterableIterator<T>(triggers, options);
  }

  /** For Yoga: publishes the event's `detail` under its `type`. A failure is raised as the channel's `error`. */
  dispatchEvent(event: { readonly type: string; readonly detail?: unknown }): boolean {
    const { type, detail } = event;
    this.publish(type as never, detail as never).catch((cause) => {
      this.#triggers.failures.add(`An event of "${type}" was not published`, cause);
    });
    return true;
  }

  /**
   * For Yoga: calls `listener` with a `CustomEvent` for each payload of the trigger `type`.
   *
   * @throws {MusterError} `closed`.
   */
  addEventListener(
    type: string,
    listener: PubSubListener | null,
    options?: boolean | { readonly once?: boolean; readonly signal?: AbortSignal },
  ): void {
    const { once, signal } = typeof options === "object" ? options : {};
    if (!listener || signal?.aborted || this.#byType.get(type)?.has(listener)) return;
    const remove = (): void => this.removeEventListener(type, listener);
    const entry: TriggerListener = {
      event: (detail) => {
        if (once) remove();
        const event = new CustomEvent(type, { detail }) as never;
        return typeof listener === "function" ? listener.call(this, event) : listener.handleEvent(event);
      },
      ended: (error: MusterError) => {
        remove();
        if (error.code !== "closed") this.#triggers.failures.add(`A subscription to "${type}" gets no events`, error);
      },
    };
    this.#listen(type, undefined, entry);
    signal?.addEventListener("abort", remove);
    const stop = (): void => {
      signal?.removeEventListener("abort", remove);
      this.#stop(entry);
    };
    this.#byType.set(type, (this.#byType.get(type) ?? new Map()).set(listener, stop));
  }

  /** For Yoga: undoes `addEventListener`. */
  removeEventListener(type: string, listener: PubSubListener | null): void {
    const stops = this.#byType.get(type);
    if (!listener || !stops) return;
    stops.get(listener)?.();
    stops.delete(listener);
    if (stops.size === 0) this.#byType.delete(type);
  }

  /** Ends all its subscriptions, and leaves the channel open. Closing the channel does this too. Idempotent. */
  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    for (const listener of this.#listening.keys()) {
      this.#stop(listener);
      listener.ended?.(closedError());
    }
    this.#byId.clear();
    this.#release();
  }

  #listen(trigger: string, options: TriggerOptions | undefined, listener: TriggerListener): Listening {
    if (this.#closed) throw closedError();
    const listening = this.#triggers.listen(String(trigger), options?.pattern === true, listener);
    this.#listening.set(listener, listening);
    return listening;
  }

  #stop(listener: TriggerListener): void {
    this.#listening.get(listener)?.stop();
    this.#listening.delete(listener);
  }
}

/**
 * Carries GraphQL subscriptions' events between the members of a group. It may be made before or after `connect`.
 *
 * ```ts
 * import { Channel } from "@muster/cluster";
 * import { pubSub } from "@muster/cluster/graphql";
 * import { createPubSub } from "graphql-yoga";
 *
 * const channel = new Channel();
 * export const engine = pubSub(channel);
 * export const forYoga = createPubSub({ eventTarget: pubSub(channel) });
 * ```
 */
export function pubSub<Events extends object = Record<string, unknown>>(
  parent: Parent,
  options?: PubSubOptions,
): PubSub<Events> {
  return new PubSub(parent, options);
}

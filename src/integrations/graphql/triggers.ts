import { z } from "zod";
import { LONGEST_NAME } from "../../base/checks.ts";
import { MusterError } from "../../base/errors.ts";
import { openScope, type Parent } from "../../blocks/common/scopes.ts";
import type { Scope } from "../../channel/scope.ts";
import { asNodeBuffers } from "../../codec/node_buffers.ts";
import { Failures } from "../common/failures.ts";
import { portable } from "../common/portable.ts";

/** Yoga fails a reader that is 1,024 events behind, and no reader can run while a burst is being handed out. */
const EVENTS_A_TURN = 64;
const messages = { event: z.tuple([z.string(), z.unknown()]) };

export interface TriggerListener {
  event(payload: unknown): unknown;
  /** No more events will come. */
  ended?(error: MusterError): void;
}

/** The listeners of one trigger or pattern, which share a subscription to its topic. */
interface TriggerAudience {
  readonly listeners: Set<TriggerListener>;
  readonly known: Promise<unknown>;
  readonly unsubscribe: AbortController;
}

/** One listener's place. `known` resolves once every member knows of it. */
export interface Listening {
  readonly known: Promise<unknown>;
  stop(): void;
}

/** Events by the name of their trigger, on the topics of one scope. */
export class Triggers {
  readonly failures: Failures;
  readonly #scope: Scope<typeof messages>;
  readonly #exact = new Map<string, TriggerAudience>();
  readonly #patterns = new Map<string, TriggerAudience>();
  #handedOut = 0;

  constructor(parent: Parent, name: string) {
    const scope = this.#scope = openScope(parent, "graphql", name, { messages, methods: {} });
    this.failures = new Failures((error) => scope.report(error));
    scope.on("event", ({ data }) => this.#handOut(...data), { concurrency: 1 });
    scope.watch("closed", () => {
      for (const audiences of [this.#exact, this.#patterns]) {
        for (const name of audiences.keys()) this.#end(audiences, name, closedError());
      }
    });
  }

  get closed(): boolean {
    return this.#scope.status === "closed";
  }

  async publish(trigger: string, payload: unknown, delivery: "fifo" | "total"): Promise<void> {
    const topic = topicOf(trigger);
    await this.#scope.send(
      "event",
      [trigger, portable(payload)],
      delivery === "fifo" ? { topic } : { topic, delivery },
    );
  }

  listen(name: string, isPattern: boolean, listener: TriggerListener): Listening {
    if (this.closed) throw closedError();
    if (isPattern && /[?[\\]/.test(name)) throw new TypeError(`The pattern "${name}" can have no wildcard but "*"`);
    const audiences = isPattern ? this.#patterns : this.#exact;
    const audience = audiences.get(name) ?? this.#subscribe(audiences, name, isPattern ? "*" : topicOf(name));
    audience.listeners.add(listener);
    const stop = (): void => {
      if (!audience.listeners.delete(listener) || audience.listeners.size > 0) return;
      audiences.delete(name);
      audience.unsubscribe.abort();
    };
    return { known: audience.known, stop };
  }

  close(): void {
    this.#scope.close();
  }

  #subscribe(audiences: Map<string, TriggerAudience>, name: string, topic: string): TriggerAudience {
    const unsubscribe = new AbortController();
    const known = this.#scope.subscribe(topic, { signal: unsubscribe.signal });
    const audience = { listeners: new Set<TriggerListener>(), known, unsubscribe };
    audiences.set(name, audience);
    known.catch((error) => audiences.get(name) === audience && this.#end(audiences, name, error));
    return audience;
  }

  #end(audiences: Map<string, TriggerAudience>, name: string, error: MusterError): void {
    const { listeners } = audiences.get(name)!;
    const ended = [...listeners];
    audiences.delete(name);
    listeners.clear();
    for (const listener of ended) listener.ended?.(error);
  }

  #handOut(trigger: string, data: unknown): Promise<void> | undefined {
    const payload = asNodeBuffers(data);
    this.#tell(this.#exact.get(trigger), trigger, payload);
    for (const [pattern, audience] of this.#patterns) {
      if (matches(pattern, trigger)) this.#tell(audience, trigger, payload);
    }
    if (++this.#handedOut % EVENTS_A_TURN === 0) return new Promise((resolve) => this.#scope.clock.defer(resolve));
  }

  #tell(audience: TriggerAudience | undefined, trigger: string, payload: unknown): void {
    if (!audience) return;
    const failed = (cause: unknown): void => this.failures.add(`A subscriber of "${trigger}" failed`, cause);
    for (const listener of [...audience.listeners]) {
      try {
        const result = audience.listeners.has(listener) && listener.event(payload);
        if (result instanceof Promise) result.catch(failed);
      } catch (cause) {
        failed(cause);
      }
    }
  }
}

export function closedError(): MusterError {
  return new MusterError("closed", "This pubSub, or its channel, has been closed: make a new one");
}

/** A trigger may be any text, and a topic may not. Triggers that share a topic are told apart by the message. */
function topicOf(trigger: string): string {
  return `:${trigger}`.slice(0, LONGEST_NAME).replace(/[*\p{Surrogate}]/gu, "_");
}

function matches(pattern: string, trigger: string): boolean {
  const [first, ...parts] = pattern.split("*");
  const last = parts.pop();
  if (last === undefined) return trigger === first;
  let index = first.length;
  for (const part of parts) {
    const found = trigger.indexOf(part, index);
    if (found === -1) return false;
    index = found + part.length;
  }
  return trigger.startsWith(first) && trigger.slice(index).endsWith(last);
}

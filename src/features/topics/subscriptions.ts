import { MusterError } from "../../base/errors.ts";
import type { ScopeRegistry } from "../../messaging/scopes/registry.ts";
import { Quota } from "./quota.ts";
import { TopicMap } from "./topic_map.ts";

/** Hears that a topic has got its first subscription, or lost its last. */
export type InterestListener = (scope: string, topic: string, wanted: boolean) => void;

/** The topics that a channel and its scopes subscribe to, each with a count. Like handlers, they outlive connections. */
export class Subscriptions {
  /** That of the present connection. */
  listener: InterestListener | undefined;
  readonly #counts = new Map<ScopeRegistry, TopicMap<number>>();
  readonly #quota = new Quota();

  /** How many different topics and patterns there are. */
  get size(): number {
    return this.#quota.count;
  }

  /** Returns the function that takes this one subscription back. Throws `overloaded` at the limit. */
  add(registry: ScopeRegistry, topic: string): () => void {
    const counts = this.#counts.get(registry) ?? new TopicMap<number>();
    const count = counts.get(topic) ?? 0;
    if (count === 0 && !this.#quota.take(registry.name, topic)) {
      const remedy = `unsubscribe from some, or cover many with a pattern such as "room/*"`;
      throw new MusterError("overloaded", `This member has ${this.size} topics, and no room for more: ${remedy}`);
    }
    this.#counts.set(registry, counts);
    counts.set(topic, count + 1);
    if (count === 0) this.listener?.(registry.name, topic, true);
    let active = true;
    return () => {
      if (active) this.#remove(registry, topic);
      active = false;
    };
  }

  covers(registry: ScopeRegistry, topic: string): boolean {
    return this.#counts.get(registry)?.match(topic, Math.max) !== undefined;
  }

  /** Each scope's name, with its topics and patterns. */
  *byScope(): Iterable<[scope: string, topics: Iterable<string>]> {
    for (const [{ name }, counts] of this.#counts) yield [name, counts.keys()];
  }

  closeScope(registry: ScopeRegistry): void {
    const counts = this.#counts.get(registry);
    this.#counts.delete(registry);
    for (const topic of counts?.keys() ?? []) this.#forget(registry.name, topic);
  }

  #remove(registry: ScopeRegistry, topic: string): void {
    const counts = this.#counts.get(registry);
    if (!counts) return;
    const count = counts.get(topic)! - 1;
    counts.set(topic, count > 0 ? count : undefined);
    if (counts.size === 0) this.#counts.delete(registry);
    if (count === 0) this.#forget(registry.name, topic);
  }

  #forget(scope: string, topic: string): void {
    this.#quota.release(scope, topic);
    this.listener?.(scope, topic, false);
  }
}

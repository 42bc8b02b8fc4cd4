import { WIRE_LIMITS } from "../../wire/limits.ts";

/** What a topic, and a scope that has topics, count for beyond the length of their names. */
const TOPIC_BYTES = 64;
const SCOPE_BYTES = 512;

/** How much one member subscribes to. The member and its peers count alike, so what it may take on, they will keep. */
export class Quota {
  count = 0;
  #usedBytes = 0;
  readonly #countByScope = new Map<string, number>();

  /** Counts a topic in, unless that would pass the limit. */
  take(scope: string, topic: string): boolean {
    const others = this.#countByScope.get(scope) ?? 0;
    const bytes = weightOf(scope, topic, others);
    if (this.#usedBytes + bytes > WIRE_LIMITS.topicBytes) return false;
    this.#countByScope.set(scope, others + 1);
    this.#usedBytes += bytes;
    this.count++;
    return true;
  }

  release(scope: string, topic: string): void {
    const others = this.#countByScope.get(scope)! - 1;
    if (others > 0) this.#countByScope.set(scope, others);
    else this.#countByScope.delete(scope);
    this.#usedBytes -= weightOf(scope, topic, others);
    this.count--;
  }
}

function weightOf(scope: string, topic: string, othersInScope: number): number {
  return TOPIC_BYTES + topic.length + (othersInScope === 0 ? SCOPE_BYTES + scope.length : 0);
}

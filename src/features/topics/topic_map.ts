/** A map whose keys are topics and patterns, which also finds the keys that match a topic. */
export class TopicMap<V> {
  readonly #topics = new Map<string, V>();
  /** By what comes before the star. */
  readonly #patterns = new Map<string, V>();

  get size(): number {
    return this.#topics.size + this.#patterns.size;
  }

  get(key: string): V | undefined {
    return isPattern(key) ? this.#patterns.get(key.slice(0, -1)) : this.#topics.get(key);
  }

  /** With no value, it deletes the key. */
  set(key: string, value: V | undefined): void {
    const [map, name] = isPattern(key) ? [this.#patterns, key.slice(0, -1)] : [this.#topics, key];
    if (value === undefined) map.delete(name);
    else map.set(name, value);
  }

  *keys(): Iterable<string> {
    yield* this.#topics.keys();
    for (const prefix of this.#patterns.keys()) yield `${prefix}*`;
  }

  /** The values of all keys that match, joined by `join`. It takes one lookup for each part of the topic. */
  match(topic: string, join: (a: V, b: V) => V): V | undefined {
    let found = this.#topics.get(topic);
    if (this.#patterns.size === 0) return found;
    let end = 0;
    do {
      const value = this.#patterns.get(topic.slice(0, end));
      if (value !== undefined) found = found === undefined ? value : join(found, value);
      end = topic.indexOf("/", end) + 1;
    } while (end > 0);
    return found;
  }
}

function isPattern(key: string): boolean {
  return key.endsWith("*");
}

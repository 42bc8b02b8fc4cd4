/** Half of a full map, and less than the 524,288 entries at which V8 would double a table again. */
const HEAD_SIZE = 450_000;

/**
 * A `Map` in two parts, in the same order. An engine grows a table by copying all of it in one step, which for a
 * whole map would be the longest turn of a join.
 */
export class SplitMap<T extends object> {
  readonly #headSize: number;
  readonly #head = new Map<string, T>();
  /** Once it exists it takes every new key, so its keys come after the head's. */
  #tail: Map<string, T> | undefined;

  constructor(headSize: number = HEAD_SIZE) {
    this.#headSize = headSize;
  }

  get size(): number {
    return this.#head.size + (this.#tail?.size ?? 0);
  }

  get(key: string): T | undefined {
    return this.#head.get(key) ?? this.#tail?.get(key);
  }

  has(key: string): boolean {
    return this.#head.has(key) || this.#tail?.has(key) === true;
  }

  set(key: string, value: T): void {
    const inHead = (!this.#tail && this.#head.size < this.#headSize) || this.#head.has(key);
    (inHead ? this.#head : this.#tail ??= new Map()).set(key, value);
  }

  delete(key: string): void {
    if (!this.#head.delete(key)) this.#tail?.delete(key);
  }

  /** Like a `Map`'s, it follows the changes that are made meanwhile. */
  *values(): Generator<T> {
    yield* this.#head.values();
    if (this.#tail) yield* this.#tail.values();
  }

  toArray(): T[] {
    const head = Array.from(this.#head.values());
    return this.#tail ? head.concat(Array.from(this.#tail.values())) : head;
  }
}

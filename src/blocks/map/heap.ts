/** Items by a number, the least first. Each item keeps its own place in the heap, so that it can be taken out. */
export class Heap<T extends { readonly key: string }> {
  readonly #items: T[] = [];
  /** Apart from the items, so that a comparison follows no pointer. */
  readonly #priorities: number[] = [];
  readonly #placed: (item: T, index: number) => void;

  constructor(placed: (item: T, index: number) => void) {
    this.#placed = placed;
  }

  /** Of items with one priority, that with the least key: so it does not depend on the order in which they came. */
  get first(): T | undefined {
    return this.#items[0];
  }

  add(item: T, priority: number): void {
    this.#items.push(item);
    this.#settle(this.#priorities.push(priority) - 1, item, priority);
  }

  replace(index: number, item: T, priority: number): void {
    this.#settle(index, item, priority);
  }

  remove(index: number): void {
    const [item, priority] = [this.#items.pop()!, this.#priorities.pop()!];
    const { length } = this.#items;
    if (index < length) this.#settle(index, item, priority);
    // `pop` alone gives no memory back.
    if (length % 1024 === 0) this.#items.length = this.#priorities.length = length;
  }

  /** How many of the items up to this priority pass `test`. It looks at no others. */
  count(most: number, test: (item: T) => boolean, index = 0): number {
    if (index >= this.#items.length || this.#priorities[index] > most) return 0;
    return Number(test(this.#items[index])) + this.count(most, test, 2 * index + 1) +
      this.count(most, test, 2 * index + 2);
  }

  /** Puts an item into the gap at `index`, or as far above or below as it belongs. */
  #settle(index: number, item: T, priority: number): void {
    const items = this.#items;
    const priorities = this.#priorities;
    while (index > 0 && !this.#precedes(index - 1 >> 1, item, priority)) index = this.#move(index - 1 >> 1, index);
    for (let child; (child = 2 * index + 1) < items.length; index = this.#move(child, index)) {
      if (child + 1 < items.length && this.#precedes(child + 1, items[child], priorities[child])) child++;
      if (!this.#precedes(child, item, priority)) break;
    }
    items[index] = item;
    priorities[index] = priority;
    this.#placed(item, index);
  }

  #precedes(index: number, item: T, priority: number): boolean {
    const own = this.#priorities[index];
    return own < priority || (own === priority && this.#items[index].key < item.key);
  }

  #move(from: number, to: number): number {
    this.#priorities[to] = this.#priorities[from];
    this.#placed(this.#items[to] = this.#items[from], to);
    return from;
  }
}

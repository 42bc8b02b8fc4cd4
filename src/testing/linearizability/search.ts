/**
 * A depth-first search for an order of one key's operations that respects their times and explains their results.
 *
 * Two partial orders that hold the same operations and leave the same value have the same future, so only one is
 * followed. An operation of unknown outcome never has to be placed, so of two that differ only in those, the one that
 * has spent fewer can do whatever the other can.
 */
import { apply, argumentsOf, IMPOSSIBLE, onlyObserves, overwrites, type RecordedOperation } from "./operation.ts";

type Resolved = RecordedOperation & { readonly end: number };

/** The beginning of an order. */
export interface Prefix {
  readonly previous?: Prefix;
  readonly last?: RecordedOperation;
  readonly value: unknown;
  /** The resolved operations that may come next, by their ends. These also tell which ones have been placed. */
  readonly open: readonly Resolved[];
  /** How many resolved operations, by their starts, are placed or open. */
  readonly reached: number;
  /** One bit for each operation of unknown outcome that has been placed. */
  readonly spent: bigint;
}

interface Unknown {
  readonly operation: RecordedOperation;
  readonly bit: bigint;
  /** The bit of the previous one with the same kind and arguments. Such twins need to be tried in one order only. */
  readonly twin: bigint;
}

export class OrderSearch {
  readonly #resolved: Resolved[] = [];
  readonly #unknown: Unknown[] = [];
  readonly #ids = new Map<unknown, number>();
  readonly #visited = new Map<string, bigint[]>();
  readonly #first: Prefix;
  #furthest: Prefix;
  #steps = 0;

  constructor(operations: readonly RecordedOperation[], initial: unknown) {
    const twins = new Map<string, bigint>();
    for (const operation of [...operations].sort((a, b) => a.start - b.start)) {
      if (operation.end !== undefined) this.#resolved.push(operation as Resolved);
      else if (operation.kind !== "read") {
        const call = `${operation.kind} ${argumentsOf(operation).map((value) => this.#idOf(value))}`;
        const bit = 1n << BigInt(this.#unknown.length);
        this.#unknown.push({ operation, bit, twin: twins.get(call) ?? 0n });
        twins.set(call, bit);
      }
    }
    this.#first = this.#furthest = { value: initial, spent: 0n, ...this.#widen([], 0) };
  }

  /** The prefix that explained the history up to the latest time. */
  get furthest(): Prefix {
    return this.#furthest;
  }

  /** Whether an order exists, or `undefined` if `maxSteps` did not suffice to tell. */
  run(maxSteps: number): boolean | undefined {
    const stack: Iterator<Prefix>[] = [[this.#first].values()];
    while (stack.length > 0) {
      const { done, value: prefix } = stack.at(-1)!.next() as IteratorResult<Prefix, undefined>;
      if (done) stack.pop();
      else if (prefix.open.length === 0) return true;
      else if (this.#steps > maxSteps) return undefined;
      else if (this.#visit(prefix)) stack.push(this.#extend(prefix));
    }
    return false;
  }

  /** Notes a prefix, and says whether it can lead anywhere that no earlier one could. */
  #visit(prefix: Prefix): boolean {
    const key = `${this.#idOf(prefix.value)} ${prefix.open.map((operation) => this.#idOf(operation))}`;
    const earlier = this.#visited.get(key) ?? [];
    // Steps follow the work and the memory, which grow with both of these.
    this.#steps += prefix.open.length + earlier.length;
    if (earlier.some((spent) => (spent & prefix.spent) === spent)) return false;
    this.#visited.set(key, [...earlier.filter((spent) => (spent & prefix.spent) !== prefix.spent), prefix.spent]);
    const gain = prefix.open[0].end - this.#furthest.open[0].end || this.#furthest.open.length - prefix.open.length;
    if (gain > 0) this.#furthest = prefix;
    return true;
  }

  *#extend(prefix: Prefix): Generator<Prefix> {
    const { open, value, spent, last } = prefix;
    // Placing an observation as soon as it fits rules out no order.
    const observation = open.find((operation) => onlyObserves(operation) && apply(operation, value) !== IMPOSSIBLE);
    // Nobody would have seen the unknown operation, so the order without it does as well.
    const isFutile = (operation: RecordedOperation) => last && last.end === undefined && overwrites(operation);

    for (const operation of observation ? [observation] : open) {
      const after = isFutile(operation) ? IMPOSSIBLE : apply(operation, value);
      if (after === IMPOSSIBLE) continue;
      const rest = this.#widen(open.filter((other) => other !== operation), prefix.reached);
      yield { previous: prefix, last: operation, value: after, spent, ...rest };
    }
    if (observation) return;
    for (const { operation, bit, twin } of this.#unknown) {
      if (operation.start > open[0].end) break;
      this.#steps++;
      if ((spent & bit) !== 0n || (spent & twin) !== twin || isFutile(operation)) continue;
      const after = apply(operation, value);
      if (after === IMPOSSIBLE || after === value) continue;
      yield { ...prefix, previous: prefix, last: operation, value: after, spent: spent | bit };
    }
  }

  /** Adds to `open` each operation that no unplaced one had ended before. */
  #widen(open: Resolved[], reached: number): Pick<Prefix, "open" | "reached"> {
    for (; reached < this.#resolved.length; reached++) {
      const operation = this.#resolved[reached];
      if (open.length > 0 && operation.start > open[0].end) break;
      let index = open.length;
      while (index > 0 && open[index - 1].end > operation.end) index--;
      open.splice(index, 0, operation);
    }
    return { open, reached };
  }

  #idOf(thing: unknown): number {
    if (!this.#ids.has(thing)) this.#ids.set(thing, this.#ids.size);
    return this.#ids.get(thing)!;
  }
}

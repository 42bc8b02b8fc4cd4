/** Something that happens at a virtual time. Clearing `run` cancels it. */
export interface Appointment {
  readonly atMs: number;
  readonly order: number;
  run: (() => void) | undefined;
}

/** A binary heap of appointments: earliest first, and in order of booking within one instant. */
export class Agenda {
  readonly #heap: Appointment[] = [];
  #booked = 0;

  /** Adds an appointment. */
  book(atMs: number, run: () => void): Appointment {
    const heap = this.#heap;
    const added = { atMs, order: this.#booked++, run };
    let index = heap.length;
    while (index > 0 && precedes(added, heap[(index - 1) >> 1])) {
      heap[index] = heap[(index - 1) >> 1];
      index = (index - 1) >> 1;
    }
    heap[index] = added;
    return added;
  }

  /** Removes and returns the first appointment that still stands, if it is due by `limitMs`. */
  take(limitMs: number): Appointment | undefined {
    while (this.#heap.length > 0 && this.#heap[0].atMs <= limitMs) {
      const first = this.#pop();
      if (first.run) return first;
    }
    return undefined;
  }

  #pop(): Appointment {
    const heap = this.#heap;
    const first = heap[0];
    const last = heap.pop()!;
    if (heap.length === 0) return first;
    let index = 0;
    for (let child = 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && precedes(heap[child + 1], heap[child])) child++;
      if (precedes(last, heap[child])) break;
      heap[index] = heap[child];
      index = child;
    }
    heap[index] = last;
    return first;
  }
}

function precedes(a: Appointment, b: Appointment): boolean {
  return a.atMs < b.atMs || (a.atMs === b.atMs && a.order < b.order);
}

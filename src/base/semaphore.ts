import { Queue } from "./queue.ts";

/** Runs at most a number of tasks at once, and the others in their order. */
export class Semaphore {
  readonly #waiting = new Queue<() => void>();
  #free: number;

  constructor(most: number) {
    this.#free = most;
  }

  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      return await task();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#free++;
    }
  }
}

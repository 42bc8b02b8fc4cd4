import { onAbort } from "../../base/waiting.ts";

/** Waits for conditions, which are tested whenever their owner says that something has changed. */
export class Conditions {
  readonly #waits = new Set<() => void>();
  #ended = false;

  /** Resolves once `holds()` or `signal` has aborted, or at `end`. */
  until(holds: () => boolean, signal?: AbortSignal): Promise<void> {
    return new Promise((resolve) => {
      const test = (): void => {
        if (!this.#ended && !signal?.aborted && !holds()) return;
        this.#waits.delete(test);
        unlisten();
        resolve();
      };
      const unlisten = onAbort(signal, test);
      this.#waits.add(test);
      test();
    });
  }

  changed(): void {
    if (this.#waits.size > 0) { for (const test of [...this.#waits]) test(); }
  }

  end(): void {
    this.#ended = true;
    this.changed();
  }
}

import type { Clock } from "../../base/adapter.ts";
import { LONGEST_TIMER_MS } from "../../base/checks.ts";
import type { Pacer, WindowKey } from "../../messaging/seams.ts";
import { Lane, MessageKind, type MessageRecord } from "../../wire/message.ts";

/** Whether layers apply in a scope. The names of the library's own start with a dollar sign. */
export function isLayered(scope: string): boolean {
  return scope[0] !== "$";
}

/** Holds the users' windows while a layer asks for a wait. Sends queue in their window as for credit, so order holds. */
export class LayerPacer implements Pacer {
  readonly #clock: Clock;
  readonly #waitMsAfter: (payloadBytes: number) => number;
  /** The windows with sends that wait for the pace. One that has had its turn goes to the end, so none starves. */
  readonly #line = new Map<WindowKey, () => void>();
  #openAt = -Infinity;
  #cancelTimer: (() => void) | undefined;

  constructor(clock: Clock, waitMsAfter: (payloadBytes: number) => number) {
    this.#clock = clock;
    this.#waitMsAfter = waitMsAfter;
  }

  /** Whether `window` must wait. Until the line has been served, all must, so that a new send cannot jump it. */
  holds(window: WindowKey): boolean {
    return isPaced(window) && (this.#cancelTimer !== undefined || this.#openAt > this.#clock.now());
  }

  resumeLater(window: WindowKey, resume: () => void): void {
    this.#line.set(window, resume);
    this.#arm();
  }

  left(window: WindowKey, { kind, payload }: MessageRecord): void {
    if (!isPaced(window) || kind === MessageKind.cancel) return;
    const waitMs = this.#waitMsAfter(payload.length);
    if (waitMs > 0) this.#openAt = Math.max(this.#openAt, this.#clock.now() + waitMs);
  }

  stop(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = () => {};
  }

  #arm(): void {
    const clock = this.#clock;
    const delayMs = Math.min(Math.max(Math.ceil(this.#openAt - clock.now()), 1), LONGEST_TIMER_MS);
    this.#cancelTimer ??= clock.after(delayMs, () => {
      this.#cancelTimer = undefined;
      for (const [window, resume] of [...this.#line]) {
        if (this.holds(window)) return this.#arm();
        this.#line.delete(window);
        resume();
      }
    });
  }
}

function isPaced({ scope, lane }: WindowKey): boolean {
  return lane !== Lane.system && isLayered(scope);
}

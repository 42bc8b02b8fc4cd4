import type { Session } from "../../channel/session.ts";
import type { CreditWindow } from "../../messaging/send/credit_window.ts";
import { Lane, MessageKind, type MessageRecord } from "../../wire/message.ts";

const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Whether layers apply in a scope. The names of the library's own start with a dollar sign. */
export function isLayered(scope: string): boolean {
  return scope[0] !== "$";
}

/** Holds the users' windows while a layer asks for a wait. Sends queue in their window as for credit, so order holds. */
export class Pacer {
  readonly #session: Session;
  readonly #waitMsAfter: (payloadBytes: number) => number;
  /** The windows with sends that wait for the pace. One that has had its turn goes to the end, so none starves. */
  readonly #line = new Set<CreditWindow>();
  #openAt = -Infinity;
  #cancelTimer: (() => void) | undefined;

  constructor(session: Session, waitMsAfter: (payloadBytes: number) => number) {
    this.#session = session;
    this.#waitMsAfter = waitMsAfter;
  }

  /** Whether `gate` must wait. Until the line has been served, all must, so that a new send cannot jump it. */
  holds(window: CreditWindow): boolean {
    return isPaced(window) && (this.#cancelTimer !== undefined || this.#openAt > this.#session.clock.now());
  }

  /** Like `holds`, and if so sees to it that the gate is drained later. */
  defers(window: CreditWindow): boolean {
    if (!this.holds(window)) return false;
    this.#line.add(window);
    this.#arm();
    return true;
  }

  left(window: CreditWindow, { kind, payload }: MessageRecord): void {
    if (!isPaced(window) || kind === MessageKind.cancel) return;
    const waitMs = this.#waitMsAfter(payload.length);
    if (waitMs > 0) this.#openAt = Math.max(this.#openAt, this.#session.clock.now() + waitMs);
  }

  stop(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = () => {};
  }

  #arm(): void {
    const { clock, outbox } = this.#session;
    const delayMs = Math.min(Math.max(Math.ceil(this.#openAt - clock.now()), 1), LONGEST_TIMER_MS);
    this.#cancelTimer ??= clock.after(delayMs, () => {
      this.#cancelTimer = undefined;
      for (const window of [...this.#line]) {
        if (this.holds(window)) return this.#arm();
        this.#line.delete(window);
        outbox.drain(window);
      }
    });
  }
}

function isPaced({ scope, lane }: CreditWindow): boolean {
  return lane !== Lane.system && isLayered(scope);
}

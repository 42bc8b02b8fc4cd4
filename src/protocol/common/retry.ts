import type { Context } from "./context.ts";

/** A deadline for asking again, which doubles each time that it passes. */
export class Retry {
  readonly #context: Context;
  #at: number | undefined;
  #delayMs = 0;

  constructor(context: Context) {
    this.#context = context;
  }

  /** Progress was made: the next wait is a short one again, and starts at the next `due`. */
  reset(): void {
    this.#at = undefined;
  }

  /** Whether to ask again now. Called at each poll for as long as an answer is missing. */
  due(longestMs: number = this.#context.settings.heartbeatMs / 2): boolean {
    const context = this.#context;
    if (this.#at !== undefined && !context.due(this.#at)) return false;
    const passed = this.#at !== undefined;
    this.#delayMs = Math.min(passed ? this.#delayMs * 2 : context.retryMs, longestMs);
    this.#at = context.now + this.#delayMs;
    context.due(this.#at);
    return passed;
  }
}

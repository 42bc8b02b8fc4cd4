/** One URL of a link, and how it has fared: when it may be tried again, and with how many requests at once. */
const FIRST_BACKOFF_MS = 40;
const LONGEST_BACKOFF_MS = 3000;
/** After this long without an answer, the link prefers another URL. */
const QUIET_MS = 1500;

export class UrlHealth {
  readonly url: URL;
  /** No request may start before this time. */
  notBefore = 0;
  #pushes = 0;
  #failures = 0;
  /** Until it has answered, it gets one request at a time. */
  #proven = false;
  #waitingSince = 0;

  constructor(url: URL) {
    this.url = url;
  }

  get proven(): boolean {
    return this.#proven;
  }

  admits(now: number, requests: number): boolean {
    return now >= this.notBefore && this.#pushes < (this.#proven ? requests : 1);
  }

  /** Whether it works, as far as is known: it has neither failed nor kept a push waiting. */
  isSound(now: number): boolean {
    return this.#failures === 0 && !this.isQuiet(now);
  }

  isQuiet(now: number): boolean {
    return this.#pushes > 0 && now - this.#waitingSince >= QUIET_MS;
  }

  pushStarted(now: number): void {
    if (this.#pushes++ === 0) this.#waitingSince = now;
  }

  pushEnded(): void {
    this.#pushes--;
  }

  answered(now: number): void {
    this.#failures = 0;
    this.#proven = true;
    this.#waitingSince = now;
  }

  /** Requests that fail together count once. `jitter` is from 0 up to 1. */
  failed(now: number, jitter: number, retryAfterMs = 0): void {
    this.#proven = false;
    if (now >= this.notBefore) {
      const backoffMs = Math.min(FIRST_BACKOFF_MS * 2 ** this.#failures++, LONGEST_BACKOFF_MS);
      this.notBefore = now + backoffMs * (1 + jitter) / 2;
    }
    this.notBefore = Math.max(this.notBefore, now + retryAfterMs * (1 + jitter / 10));
  }
}

/** What each user, or the holders of each grant, are doing at one gateway, and the limits on that. */
import { HttpError } from "../../http/http_error.ts";
import type { SubscriberStream } from "./subscriber_stream.ts";

export interface UsageLimits {
  readonly requests: number;
  readonly subscriptions: number;
  /** Requests a second. */
  readonly rate: number;
  readonly burst: number;
}

const LEAST_SWEPT = 64;

export class Usage {
  readonly subscribers: Set<SubscriberStream> = new Set();
  readonly #limits: UsageLimits;
  #requests = 0;
  /** When the requests so far will have been paid for, at `rate`. */
  #paidAt = -Infinity;

  constructor(limits: UsageLimits) {
    this.#limits = limits;
  }

  /** Counts a request until `finish`, or throws a 429. */
  start(now: number): void {
    const { requests, rate, burst } = this.#limits;
    if (this.#requests >= requests) {
      throw new HttpError(429, `${requests} requests of this client already wait: see "limits.requests"`);
    }
    if ((this.#paidAt - now) * rate / 1000 > burst - 1 + 1e-6) {
      throw new HttpError(429, `This client makes over ${rate} requests a second: see "limits.rate"`);
    }
    this.#paidAt = Math.max(this.#paidAt, now) + 1000 / rate;
    this.#requests++;
  }

  finish(): void {
    this.#requests--;
  }

  /** Throws a 429 if there is no room for another subscription. */
  checkRoom(): void {
    const { subscriptions } = this.#limits;
    if (this.subscribers.size < subscriptions) return;
    throw new HttpError(429, `This client already has ${subscriptions} subscriptions: see "limits.subscriptions"`);
  }

  /** Whether a new one would be the same. */
  isIdle(now: number): boolean {
    return this.#requests === 0 && this.subscribers.size === 0 && this.#paidAt <= now;
  }
}

export class Usages {
  readonly #limits: UsageLimits;
  readonly #byId = new Map<string, Usage>();
  #sweepAt = LEAST_SWEPT;

  constructor(limits: UsageLimits) {
    this.#limits = limits;
  }

  find(id: string): Usage | undefined {
    return this.#byId.get(id);
  }

  /** Counts a request of `id`, or throws a 429. The idle are forgotten whenever the table has doubled. */
  start(id: string, now: number): Usage {
    if (this.#byId.size >= this.#sweepAt) {
      for (const [other, usage] of this.#byId) if (usage.isIdle(now)) this.#byId.delete(other);
      this.#sweepAt = Math.max(LEAST_SWEPT, 2 * this.#byId.size);
    }
    const usage = this.#byId.get(id) ?? new Usage(this.#limits);
    this.#byId.set(id, usage);
    usage.start(now);
    return usage;
  }
}

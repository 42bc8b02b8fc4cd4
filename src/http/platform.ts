/** What code that speaks only HTTP needs of its host, so that it runs in a browser, a Worker or the simulator alike. */
import type { Clock } from "../base/adapter.ts";

/** The part of `fetch` that links and edge clients use. */
export type Fetch = (url: string, init: RequestInit) => Promise<Response>;

/** Time, chance and HTTP. */
export interface HttpPlatform {
  readonly clock: Pick<Clock, "now" | "after">;
  /** From 0 up to 1. */
  random(): number;
  readonly fetch: Fetch;
}

/** Those of the web platform, with the caller's `fetch` if it has one. */
export function webPlatform(own?: Fetch): HttpPlatform {
  return {
    clock: {
      now: () => performance.now(),
      after(delayMs, callback) {
        const timer = setTimeout(callback, delayMs);
        return () => clearTimeout(timer);
      },
    },
    random: Math.random,
    // Browsers and workerd refuse a `fetch` that is called as a method of something else.
    fetch: (url, init) => (own ?? fetch)(url, init),
  };
}

import type { Fetch, LinkContext } from "../link/context.ts";

/** Time, chance and HTTP. */
export type Ambient = Omit<LinkContext, "report">;

/** Those of the web platform, with the caller's `fetch` if it has one. */
export function webAmbient(own?: Fetch): Ambient {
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

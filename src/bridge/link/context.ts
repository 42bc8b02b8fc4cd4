/** What all the parts of a link share: their host, their limits, and the times that both ends count on. */
import type { Fail } from "../../base/guard.ts";
import type { HttpPlatform } from "../../http/platform.ts";

/** What links need from the gateway or hub that they are part of. */
export interface LinkContext extends HttpPlatform {
  /** Hears of a fault that someone must mend, such as a loop or a wrong token. It is called at each occurrence. */
  report(problem: string): void;
  /** Takes the rejection of a promise that nobody awaits. The clock's callbacks are guarded already. */
  readonly fail: Fail;
}

/** Sizes and counts of a link. */
export interface LinkLimits {
  /** The largest request to send. Default 512 KiB; it shrinks by itself when one is refused as too large. */
  readonly batchBytes: number;
  /** The largest request to accept. Default 4 MiB. */
  readonly bodyBytes: number;
  /** How many requests may be under way on one link. Default 16. */
  readonly requests: number;
  /** How much of other sites' traffic may wait for one link. What is beyond is dropped and sent again. Default 32 MiB. */
  readonly transitBytes: number;
}

export const LINK_LIMITS: LinkLimits = {
  batchBytes: 512 * 1024,
  bodyBytes: 4 * 1024 * 1024,
  requests: 16,
  transitBytes: 32 * 1024 * 1024,
};

/** Both are below the 10 s after which `Bun.serve` cuts a quiet request. */
export const POLL_MS = 5000;
export const REQUEST_MS = 9000;
/** The most that the answer to a poll holds. */
export const POLL_BYTES = 2 * 1024 * 1024;
/** On the answer to a push: this end cannot dial the caller, who must poll. */
export const POLL_HEADER = "muster-poll";

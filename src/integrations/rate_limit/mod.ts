/**
 * A store for express-rate-limit and hono-rate-limiter. It loads neither of them.
 *
 * @module
 */
export type { ClientHits } from "./counts.ts";
export { type RateLimitStore, rateLimitStore, type RateLimitStoreOptions } from "./store.ts";

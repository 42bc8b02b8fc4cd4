/**
 * Layers for a channel's `layers` option.
 *
 * ```ts
 * import { Channel } from "@muster/cluster";
 * import { compression, rateLimit } from "@muster/cluster/layers";
 *
 * const channel = new Channel({ layers: [compression(), rateLimit({ bytesPerSecond: 1_000_000 })] });
 * ```
 *
 * @module
 */
export { compression, type CompressionOptions } from "./compression.ts";
export { rateLimit, type RateLimitOptions } from "./rate_limit.ts";
export { tracing, type TracingOptions } from "./tracing.ts";
export type { Layer, LayerContext, LayerHooks, LayerMessage } from "../api/layer.ts";
export type { TelemetryApi } from "./telemetry_api.ts";

/**
 * For browsers, Cloudflare Workers and other places without sockets: a client that reaches a group through its
 * gateways, and a hub that joins sites. It uses only web-standard APIs.
 *
 * @module
 */
// This entry lives here and not in src/edge because of the hub: the bridge imports the edge, never the reverse.
export { EdgeClient } from "../edge/client/client.ts";
export type { EdgeCallOptions, EdgeSendOptions, EdgeSubscribeOptions } from "../edge/client/client.ts";
export type { EdgeEvent, EdgeMessage, EdgeSubscription } from "../edge/client/events.ts";
export type { EdgeClientOptions } from "../edge/client/options.ts";
export { GatewayError } from "../edge/client/gateway_list.ts";
export { Hub, type HubOptions } from "./hub.ts";
export { MusterError } from "../base/errors.ts";

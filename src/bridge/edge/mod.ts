/**
 * For browsers, Cloudflare Workers and other places without sockets: a client that reaches a group through its
 * gateways, and a hub that joins sites. It uses only web-standard APIs.
 *
 * @module
 */
export { EdgeClient } from "./client.ts";
export type { EdgeCallOptions, EdgeClientOptions, EdgeSendOptions } from "./client.ts";
export type { EdgeEvent, EdgeMessage } from "./events.ts";
export { GatewayError } from "./gateways.ts";
export { Hub, type HubOptions } from "./hub.ts";
export { MusterError } from "../../errors.ts";

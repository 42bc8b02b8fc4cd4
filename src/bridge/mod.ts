/**
 * Joins the clusters of several sites for messaging, over HTTP, without a shared view.
 *
 * @module
 */
export type { ClientGrant, ClientsOption, UserGrant } from "../edge/gateway/clients_option.ts";
export type { BridgeLimits, BridgeOptions, BridgeTimeouts, SiteOptions } from "./options.ts";
export { bridge, type DrainOptions, type Relay } from "./relay.ts";
export type { SiteTopology, Topology, TopologyOptions } from "./topology.ts";

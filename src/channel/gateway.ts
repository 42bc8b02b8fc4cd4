/** All that the bridge may know of a channel's inside. */
import type { ScopeOptions } from "../api/options.ts";
import type { Messages, Methods } from "../api/schema.ts";
import type { Gateway } from "../features/sites/gateway.ts";
import { Scope } from "./scope.ts";
import { lifecycles } from "./lifecycle.ts";

export { type Backlog, indexAfter, weightOf } from "../features/sites/backlog.ts";
export type { ParcelRange, Positions } from "../features/sites/control.ts";
export { LARGEST_PARCEL_BYTES } from "../features/sites/egress.ts";
export type { GatewayHooks, GatewayHost } from "../features/sites/gateway.ts";
export { decodeMember, encodeMember, memberId } from "../features/sites/origin.ts";
export type { SiteTable } from "../features/sites/table.ts";

/** A gateway's hold on its channel. */
export interface Attachment<M extends Messages, C extends Methods> {
  /** For calls among the gateways of the site. No layer sees them. */
  readonly scope: Scope<M, C>;
  /** Waits until another candidate holds the backlog, or the sites that are up have acknowledged it. */
  drain(timeoutMs: number | undefined, signal: AbortSignal | undefined): Promise<void>;
  detach(): void;
}

/** Makes `channel` a gateway candidate, now or when it connects. */
export function attachGateway<const M extends Messages, const C extends Methods>(
  channel: object,
  gateway: Gateway,
  schemas: ScopeOptions<M, C>,
): Attachment<M, C> {
  const lifecycle = lifecycles.get(channel)!;
  if (lifecycle.gateway) throw new TypeError("This channel already runs a bridge: list all sites in that one");
  const scope = new Scope<M, C>(lifecycle, lifecycle.open("$gateways", schemas, lifecycle.root));
  lifecycle.gateway = gateway;
  lifecycle.session?.features.sites.attach(gateway);
  return {
    scope,
    async drain(timeoutMs = lifecycle.settings.timeouts.leave, signal) {
      await lifecycle.session?.features.sites.drain(timeoutMs, signal);
    },
    detach() {
      lifecycle.gateway = undefined;
      lifecycle.session?.features.sites.detach();
      scope.close();
    },
  };
}

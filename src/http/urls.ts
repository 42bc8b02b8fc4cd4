/** The URLs of gateways, as links and edge clients use them. */
import { isLoopback } from "../base/address.ts";

/** Whether a request to `url` would cross a network unencrypted. */
export function isInClear({ protocol, hostname }: URL): boolean {
  return protocol === "http:" && !isLoopback(hostname.replace(/^\[|\]$/g, ""));
}

/** A route under a gateway's mount. It lacks the query, which may hold a secret, so that errors can quote it. */
export function routeUnder({ origin, pathname }: URL, route: string): string {
  return `${origin}${pathname.replace(/\/$/, "")}/${route}`;
}

import type { Endpoint } from "../src/base/adapter.ts";

const MAPPED_PREFIX = "::ffff:";

/** A peer's endpoint. A socket on `::` reports an IPv4 peer as `::ffff:a.b.c.d`. */
export function peerEndpoint(host: string, port: number): Endpoint {
  return { host: host.startsWith(MAPPED_PREFIX) && host.includes(".") ? host.slice(MAPPED_PREFIX.length) : host, port };
}

/** The form in which an IPv6 socket reaches `host`. */
export function mappedHost(host: string): string {
  return host.includes(":") ? host : MAPPED_PREFIX + host;
}

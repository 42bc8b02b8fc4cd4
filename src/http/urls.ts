/** The URLs of gateways, as links and edge clients use them. */

/** A URL spells each address in one way, so no parser of addresses has to go into a browser's bundle. */
const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\]|\[::ffff:7f[\da-f]{2}:[\da-f]+\])$/;

/** Whether a request to `url` would cross a network unencrypted. */
export function isInClear({ protocol, hostname }: URL): boolean {
  return protocol === "http:" && !LOOPBACK.test(hostname);
}

/** A route under a gateway's mount. It lacks the query, which may hold a secret, so that errors can quote it. */
export function routeUnder({ origin, pathname }: URL, route: string): string {
  return `${origin}${pathname.replace(/\/$/, "")}/${route}`;
}

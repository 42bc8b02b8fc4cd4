/** Addresses as users write them and peers send them: `host:port`, with an IPv6 literal in brackets. */
import ipaddr from "ipaddr.js";
import type { Endpoint } from "./adapter.ts";

/** The longest DNS name, a colon and a port, rounded up. */
export const MAX_ADDRESS_LENGTH = 260;
/** The most ports that one `host:first-last` may name. */
export const MAX_RANGE_PORTS = 1024;

const SHAPE = /^(?:\[([^\]]+)\]|([^:[\]]+)):(\d{1,5})(?:-(\d{1,5}))?$/;
const LABEL = /^\w(?:[\w-]{0,61}\w)?$/;
/** Resolvers read a name that ends like this as a number, so `0x7f.1` must not pass for a name. */
const NUMERIC_LABEL = /^(?:\d+|0x[\da-f]*)$/i;
const OCTET = "(?:25[0-5]|2[0-4]\\d|1\\d\\d|[1-9]?\\d)";
const IPV4 = new RegExp(`^(?:${OCTET}\\.){3}${OCTET}$`);
const IPV6_CHARACTERS = /^[\da-f:.]{2,45}(?:%[\w.-]{1,32})?$/i;

/** A host with one port or several in a row. */
export interface PortRange {
  readonly host: string;
  readonly first: number;
  readonly last: number;
}

/** Where a member with no `bind` takes a port, and where one with no `discovery` looks for others. */
export const DEFAULT_RANGE: PortRange = { host: "127.0.0.1", first: 7800, last: 7831 };

/** 4 or 6 for an IP literal without brackets, 0 for anything else. */
export function ipFamily(host: string): 0 | 4 | 6 {
  if (IPV4.test(host)) return 4;
  return host.includes(":") && IPV6_CHARACTERS.test(host) && ipaddr.IPv6.isValid(withoutZone(host)) ? 6 : 0;
}

/** Whether `host` has the form of a DNS name. */
export function isHostName(host: string): boolean {
  const labels = host.replace(/\.$/, "").split(".");
  return host.length <= 254 && labels.every((label) => LABEL.test(label)) && !NUMERIC_LABEL.test(labels.at(-1)!);
}

/** Reads `host:port` or `host:first-last`. Port 0 is allowed, on its own. */
export function readPortRange(text: string): PortRange | undefined {
  const match = text.length <= MAX_ADDRESS_LENGTH ? SHAPE.exec(text) : null;
  if (!match) return undefined;
  const [, bracketed, bare, firstText, lastText] = match;
  if (bracketed ? ipFamily(bracketed) !== 6 : ipFamily(bare) !== 4 && !isHostName(bare)) return undefined;
  const first = Number(firstText);
  const last = Number(lastText ?? firstText);
  if (last > 65535 || last < first || last - first >= MAX_RANGE_PORTS || (first === 0 && last > 0)) return undefined;
  return { host: bracketed ?? bare, first, last };
}

/** Spells out `:port`, which as a place to listen means every IPv4 address. */
export function withWildcard(text: string): string {
  return /^:\d/.test(text) ? `0.0.0.0${text}` : text;
}

/** Reads `host:port`, or gives `undefined`. Port 0 is allowed. */
export function readAddress(text: string): Endpoint | undefined {
  const range = /:\d+$/.test(text.slice(-6)) ? readPortRange(text) : undefined;
  return range && { host: range.host, port: range.first };
}

/** Reads `host:port`, or throws a `TypeError` that names `what` was wrong. Port 0 is allowed. */
export function parseAddress(text: string, what = "The address"): Endpoint {
  const endpoint = typeof text === "string" ? readAddress(text) : undefined;
  if (endpoint) return endpoint;
  throw new TypeError(
    `${what} ${JSON.stringify(text)} is not host:port: write it like "10.0.0.5:7800", "db-1:7800" or "[::1]:7800"`,
  );
}

/** Whether `text` is an address that a member can have: a host that is not a wildcard, and a port that is not 0. */
export function isAddress(text: unknown): boolean {
  const endpoint = typeof text === "string" ? readAddress(text) : undefined;
  return endpoint !== undefined && endpoint.port > 0 && !isWildcard(endpoint.host);
}

/** Writes `host:port`. */
export function formatAddress({ host, port }: Endpoint): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Every address of a range, lowest port first. */
export function addressesIn({ host, first, last }: PortRange): string[] {
  return Array.from({ length: last - first + 1 }, (_, i) => formatAddress({ host, port: first + i }));
}

/** Whether only this machine can reach `host`. Of names, only `localhost` counts. */
export function isLoopback(host: string): boolean {
  return host.toLowerCase() === "localhost" || rangeOf(host) === "loopback";
}

/** Whether `host` is `0.0.0.0` or `::`, in any spelling. */
export function isWildcard(host: string): boolean {
  // Every hello asks this of each address in it, and a full parse is slow.
  return (host.startsWith("0") || host.includes(":")) && rangeOf(host) === "unspecified";
}

/** Whether `host` is an IP multicast group. */
export function isMulticast(host: string): boolean {
  return rangeOf(host) === "multicast";
}

/** Whether `host` is valid on one link only: 169.254.0.0/16 or fe80::/10. */
export function isLinkLocal(host: string): boolean {
  return rangeOf(host) === "linkLocal";
}

/** Whether `text` is a subnet such as `10.0.0.0/8` or `fdaa::/16`. */
export function isSubnet(text: string): boolean {
  return ipFamily(text.split("/")[0]) !== 0 && ipaddr.isValidCIDR(text);
}

/** Whether the IP literal `host` lies in a valid `subnet`. */
export function inSubnet(host: string, subnet: string): boolean {
  if (ipFamily(host) !== ipFamily(subnet.split("/")[0])) return false;
  return ipaddr.parse(withoutZone(host)).match(ipaddr.parseCIDR(subnet));
}

function rangeOf(host: string): string | undefined {
  return ipFamily(host) === 0 ? undefined : ipaddr.process(withoutZone(host)).range();
}

function withoutZone(host: string): string {
  return host.split("%")[0];
}

/**
 * What is known of an address that has not answered. `likely`: it accepts connections, or its name is slow to resolve.
 * `unknown`: its name has resolved, and it can be asked from now on. `absent`: no member of this cluster is there.
 */
export type Presence = "likely" | "unknown" | "absent";

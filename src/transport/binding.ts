/** Turns the `bind` and `advertise` options into a socket's address and the address that the others are told. */
import type { Adapter, Endpoint, NetworkInterface } from "../base/adapter.ts";
import {
  DEFAULT_RANGE,
  formatAddress,
  inSubnet,
  ipFamily,
  isHostName,
  isLinkLocal,
  isLoopback,
  isSubnet,
  isWildcard,
  type PortRange,
  readPortRange,
  withWildcard,
} from "../base/address.ts";
import { MusterError, reasonOf } from "../base/errors.ts";
import { outwardAddress } from "./outward_address.ts";
import type { TransportOptions } from "./transport.ts";

/** The ports to try, on an IP address, and how to name the one that was taken. */
export interface Binding extends PortRange {
  /** The one of `host` and the advertised host that best tells which interface the member is on. */
  readonly ownHost: string;
  advertised(port: number): string;
}

/** Reads `bind`, whose host may also be an interface or a subnet. Throws a `TypeError` if it is malformed. */
export function parseBind(text: string): PortRange {
  const range = readPlace(withWildcard(text));
  if (range) return range;
  throw new TypeError(
    `"bind" is ${JSON.stringify(text)}, which is not host:port: write it like "0.0.0.0:7800", "[::]:7800", ` +
      `"eth0:7800", "10.0.0.0/8:7800" or "127.0.0.1:7800-7831"`,
  );
}

/** Reads `advertise`, whose host is empty or whose port is 0 when that is left to `bind`. Throws a `TypeError`. */
export function parseAdvertise(text: string): Endpoint {
  const portAlone = /^:\d+$/.test(text) && readPortRange(withWildcard(text));
  if (portAlone) return { host: "", port: portAlone.first };
  const range = readPlace(text) ?? readPlace(`${text}:0`) ?? readPlace(`[${text}]:0`);
  if (range && range.first === range.last && !isWildcard(range.host)) return { host: range.host, port: range.first };
  throw new TypeError(
    `"advertise" is ${JSON.stringify(text)}, which others cannot dial: write it like "10.0.0.5", "db-1:7800", ` +
      `"eth0" or "10.0.0.0/8", and never as a wildcard`,
  );
}

/** The options that a binding depends on. */
export type BindingOptions = Pick<
  TransportOptions,
  "adapter" | "logger" | "bind" | "advertise" | "insecure" | "secret" | "tls" | "discovery"
>;

/** Decides where to bind and what to advertise, and refuses to open an unprotected port to the network. */
export async function chooseBinding(options: BindingOptions): Promise<Binding> {
  const { adapter } = options;
  const range = options.bind === undefined ? DEFAULT_RANGE : parseBind(options.bind);
  const advertise = options.advertise === undefined ? undefined : parseAdvertise(options.advertise);
  const host = interfaceAddress(adapter, range.host) ?? await resolve(adapter, range.host);
  if (!isLoopback(host) && !options.insecure && options.secret === undefined && !options.tls) {
    throw new MusterError(
      "insecure-bind",
      `Cannot bind ${options.bind} without protection: set "secret" or "tls", or "insecure: true"`,
    );
  }
  if (isLoopback(host) && !isLoopback(range.host) && !isSubnet(range.host) && !/^lo\d*$/.test(range.host)) {
    options.logger.warn(
      `"bind" names ${range.host}, which on this host is the loopback address ${host}, so no other host can reach this ` +
        `member: bind "0.0.0.0", an interface or an IP address`,
    );
  }
  const advertisedHost = advertise?.host
    ? interfaceAddress(adapter, advertise.host, ipFamily(host)) ?? advertise.host
    : isWildcard(host)
    ? await outwardAddress(options, host, listInterfaces(adapter, `choose an address to advertise for ${host}`))
    : host;
  return {
    ...range,
    host,
    ownHost: isWildcard(host) ? advertisedHost : host,
    advertised: (port) => formatAddress({ host: advertisedHost, port: advertise?.port || port }),
  };
}

/** Opens the first port of the range that is free. It binds directly: another process can win a port that was probed. */
export async function bindFirstFree<T>(range: PortRange, open: (at: Endpoint) => Promise<T>): Promise<T> {
  for (let port = range.first;; port++) {
    try {
      return await open({ host: range.host, port });
    } catch (cause) {
      if (!(cause instanceof MusterError) || cause.code !== "address-in-use") throw cause;
      if (port < range.last) continue;
      const first = formatAddress({ host: range.host, port: range.first });
      const what = range.first === range.last ? `${first}: the port is` : `${first}-${range.last}: every port is`;
      const remedy = `Stop what holds it, or give "bind" another port, a range, or port 0`;
      throw new MusterError("address-in-use", `Cannot bind ${what} in use. ${remedy}`, { cause });
    }
  }
}

function readPlace(text: string): PortRange | undefined {
  const colon = text.lastIndexOf(":");
  const subnet = text.slice(0, colon).replace(/^\[(.*)\]$/, "$1");
  if (!isSubnet(subnet)) return readPortRange(text);
  const ports = readPortRange(`localhost${text.slice(colon)}`);
  return ports && { ...ports, host: subnet };
}

async function resolve(adapter: Adapter, host: string): Promise<string> {
  if (ipFamily(host) !== 0) return host;
  if (host.toLowerCase() === "localhost") return DEFAULT_RANGE.host;
  const found = await adapter.lookup(host).catch(() => []);
  const chosen = found.find((ip) => ipFamily(ip) === 4) ?? found[0];
  if (chosen) return chosen;
  throw new MusterError(
    "bind-failed",
    `Cannot bind "${host}": no host has that name, and no interface that this process may list (Deno needs --allow-sys)`,
  );
}

/** The address of the interface that `host` names or whose address lies in the subnet `host`, if it is either. */
function interfaceAddress(adapter: Adapter, host: string, family = 4): string | undefined {
  if (isSubnet(host)) {
    const all = listInterfaces(adapter, `find an address in ${host}`);
    const chosen = all.find(({ address }) => inSubnet(address, host));
    if (chosen) return chosen.address;
    const present = all.map(({ name, address }) => `${name} ${address}`).join(", ");
    throw new MusterError("bind-failed", `No interface has an address in ${host}: choose from ${present}`);
  }
  if (!isHostName(host) || host.toLowerCase() === "localhost") return undefined;
  try {
    const named = listInterfaces(adapter, `find ${host}`).filter((it) => it.name === host && !isLinkLocal(it.address));
    return (named.find(({ address }) => ipFamily(address) === family) ?? named[0])?.address;
  } catch {
    // A host name must work without the permission to list interfaces.
    return undefined;
  }
}

function listInterfaces(adapter: Adapter, purpose: string): readonly NetworkInterface[] {
  try {
    if (!adapter.interfaces) throw new Error(`the ${adapter.name} adapter cannot list interfaces`);
    return adapter.interfaces();
  } catch (cause) {
    const remedy = `Give "bind" or "advertise" an IP address, or on Deno pass --allow-sys=networkInterfaces`;
    throw new MusterError("bind-failed", `Cannot ${purpose}: ${reasonOf(cause)}. ${remedy}`, { cause });
  }
}

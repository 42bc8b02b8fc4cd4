/** IP multicast, as the UDP transport and the `multicast` strategy both use it. */
import type { Adapter, DatagramOptions, DatagramSocket, Endpoint, NetworkInterface } from "./adapter.ts";
import { inSubnet, ipFamily, isLoopback, isMulticast, isSubnet, readAddress } from "./address.ts";
import { MusterError } from "./errors.ts";

/** An IP multicast group, and how to reach it. */
export interface MulticastGroup {
  /** The group and its port, such as `"239.255.77.85:7799"` or `"[ff15::7785]:7799"`. */
  readonly address: string;
  /** An interface's name, address or subnet. By default the one that has the member's own address. */
  readonly interface?: string;
  /** How many routers a datagram may cross, plus one. Default 1. */
  readonly ttl?: number;
}

/** Checks a group's settings and returns its endpoint. Throws a `TypeError` or `RangeError`. */
export function checkGroup({ address, interface: where, ttl = 1 }: MulticastGroup): Endpoint {
  const group = typeof address === "string" ? readAddress(address) : undefined;
  if (!group || group.port === 0 || !isMulticast(group.host)) {
    throw new TypeError(
      `${JSON.stringify(address)} is not a multicast group and port: write it like "239.255.77.85:7799"`,
    );
  }
  if (where !== undefined && typeof where !== "string") {
    throw new TypeError(`A multicast "interface" is a name, an address or a subnet, like "eth0"`);
  }
  if (!Number.isInteger(ttl) || ttl < 0 || ttl > 255) throw new RangeError(`A multicast "ttl" is from 0 to 255`);
  return group;
}

/** Joins a group for the member whose own address is on `ownHost`. */
export async function joinGroup(
  adapter: Adapter,
  settings: MulticastGroup,
  ownHost: string,
  receive: (bytes: Uint8Array, from: Endpoint) => void,
  sendFailed?: DatagramOptions["sendFailed"],
): Promise<DatagramSocket> {
  const { host: group, port } = checkGroup(settings);
  const bindMulticast = adapter.bindMulticast?.bind(adapter);
  if (!bindMulticast) throw new MusterError("unsupported", `The ${adapter.name} adapter has no IP multicast`);
  // The socket is bound to the wildcard. A member on loopback has no protection, and must not be opened up by it.
  const local = isLoopback(ownHost);
  const hear = (bytes: Uint8Array, from: Endpoint): void => {
    if (!local || isLoopback(from.host)) receive(bytes, from);
  };
  const join = (where?: string) =>
    bindMulticast({ group, port, ttl: settings.ttl, interface: where, sendFailed }, hear);

  const where = interfaceFor(adapter, settings.interface ?? ownHost, ipFamily(group));
  if (settings.interface === undefined && !local) {
    // Behind a NAT the member's address is on no interface, and the system's choice is the best there is.
    return await (where === undefined ? join() : join(where).catch(() => join()));
  }
  if (where !== undefined) return await join(where);
  throw new MusterError(
    "bind-failed",
    `Cannot join ${settings.address} on "${settings.interface ?? ownHost}": no such interface has an address of ` +
      `that family, or this process may not list them (Deno needs --allow-sys=networkInterfaces)`,
  );
}

/** Spells an interface as `MulticastOptions` wants it. */
function interfaceFor(adapter: Adapter, wanted: string, family: number): string | undefined {
  if (family === 4 && ipFamily(wanted) === 4) return wanted;
  let all: NetworkInterface[] = [];
  try {
    all = adapter.interfaces?.() ?? [];
  } catch {
    // The caller falls back or explains.
  }
  const matches = ({ name, address }: NetworkInterface): boolean =>
    isSubnet(wanted) ? inSubnet(address, wanted) : name === wanted || address === wanted;
  const name = all.find(matches)?.name;
  if (family === 6) return name && `::%${name}`;
  return all.find((it) => it.name === name && ipFamily(it.address) === 4)?.address;
}

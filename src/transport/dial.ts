import type { Connection, DialOptions, Endpoint } from "../base/adapter.ts";
import { formatAddress, ipFamily } from "../base/address.ts";
import { abortError, MusterError } from "../base/errors.ts";
import type { CarrierContext } from "./carrier.ts";

/** How long a dial may take. */
export const DIAL_TIMEOUT_MS = 3000;

/** Opens a connection to a peer, whose name, if it has one, is resolved by the transport and not by the adapter. */
export function dialPeer(
  context: CarrierContext,
  address: string,
  to: Endpoint,
  options: DialOptions,
): Promise<Connection> {
  const { adapter, names } = context;
  if (ipFamily(to.host) !== 0) return adapter.dial(to, options);
  return names.resolve(to.host, address).then((ips) => {
    if (options.signal?.aborted) throw abortError(`Connecting to ${formatAddress(to)}`, options.signal);
    if (ips.length === 0) throw new MusterError("unreachable", `the name "${to.host}" has no address`);
    return adapter.dial(to, { ...options, ips });
  });
}

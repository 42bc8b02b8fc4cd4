/** Chooses which of a host's addresses a member that is bound to a wildcard tells the others. */
import type { Adapter, NetworkInterface } from "../base/adapter.ts";
import { inSubnet, ipFamily, isLinkLocal, isLoopback, readPortRange } from "../base/address.ts";
import type { Discovery } from "../discovery/discovery.ts";
import { waitAtMost } from "./sweeper.ts";
import type { TransportOptions } from "./transport.ts";

/** How long the choice waits for the peers' names, and how many peers it goes by. */
const NAMES_MS = 2000;
const MOST_PEERS = 16;
/** The usual names of container bridges and of tunnels. */
const BRIDGE = /^(docker|br-|veth|virbr|cni|flannel|cali|cilium|kube|lxc|lxd|podman|vboxnet|vmnet|vEthernet)/;
const TUNNEL = /^(tun|utun|tap|wg|tailscale|zt|ppp)/;

/**
 * The address from which this host reaches the peers that discovery names. Failing that it is the first that is on
 * neither a bridge nor a tunnel, and the guess is logged.
 */
export async function outwardAddress(
  { adapter, logger, discovery = [] }: Pick<TransportOptions, "adapter" | "logger" | "discovery">,
  wildcard: string,
  interfaces: readonly NetworkInterface[],
): Promise<string> {
  const family = ipFamily(wildcard);
  const outward = interfaces.filter(({ address }) => !isLoopback(address) && !isLinkLocal(address));
  const sameFamily = outward.filter(({ address }) => ipFamily(address) === family);
  const usable = family === 4 ? sameFamily : outward;
  if (usable.length === 1) return usable[0].address;
  const facing = usable.length > 1 && await facingAddress(adapter, usable, await peersOf(adapter, discovery));
  if (facing) return facing;
  const candidates = sameFamily.length > 0 ? sameFamily : usable;
  const rank = ({ name }: NetworkInterface): number => BRIDGE.test(name) ? 2 : TUNNEL.test(name) ? 1 : 0;
  const chosen = candidates.toSorted((a, b) => rank(a) - rank(b))[0]?.address ?? (family === 4 ? "127.0.0.1" : "::1");
  if (candidates.length !== 1) {
    const all = candidates.map(({ address }) => address).join(", ");
    const among = candidates.length === 0 ? "this host has no outward address" : `of ${all}`;
    logger.warn(`Advertising ${chosen} (${among}): set "advertise" if the other members cannot reach it`);
  }
  return chosen;
}

/** The one that discovery itself names, or else the one that faces the most peers. */
async function facingAddress(
  adapter: Adapter,
  own: readonly NetworkInterface[],
  peers: readonly string[],
): Promise<string | undefined> {
  const named = peers.find((peer) => own.some(({ address }) => address === peer));
  if (named) return named;
  const sources = await Promise.all(
    peers.slice(0, MOST_PEERS).map(async (peer) => {
      return await adapter.sourceAddress?.(peer) ?? own.find(({ cidr }) => inSubnet(peer, cidr))?.address;
    }),
  );
  const votes = (address: string): number => sources.filter((source) => source === address).length;
  return own.map(({ address }) => address).filter((address) => votes(address) > 0).sort((a, b) =>
    votes(b) - votes(a)
  )[0];
}

/** The IP addresses behind seeds and DNS names. They are read from the descriptions, since a search needs the address. */
async function peersOf(adapter: Adapter, discovery: readonly Discovery[]): Promise<string[]> {
  const described = discovery.map((strategy) => strategy.describe());
  const hosts = new Set(
    described.flatMap(({ addresses, host }) => [addresses, host].flat()).flatMap((text) => {
      return typeof text === "string"
        ? [(readPortRange(text.trim()) ?? readPortRange(`${text.trim()}:0`))?.host ?? text.trim()]
        : [];
    }),
  );
  const services = new Set(described.filter(({ record }) => record === "SRV").map(({ host }) => host));
  const abandon = new AbortController();
  const peers = [...hosts].filter((host) => ipFamily(host) !== 0);
  const resolve = async (name: string): Promise<void> => {
    const targets = services.has(name) && await adapter.lookupService?.(name, abandon.signal);
    const host = targets ? targets[0]?.host : name;
    if (host) peers.push(...await adapter.lookup(host, abandon.signal));
  };
  const names = [...hosts].filter((host) => ipFamily(host) === 0).slice(0, MOST_PEERS);
  await waitAtMost(adapter.clock, NAMES_MS, Promise.allSettled(names.map(resolve)));
  abandon.abort();
  return peers.filter((ip) => !isLoopback(ip));
}

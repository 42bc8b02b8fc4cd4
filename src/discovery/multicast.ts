import type { Endpoint } from "../base/adapter.ts";
import { formatAddress, ipFamily, parseAddress } from "../base/address.ts";
import { checkGroup, joinGroup, type MulticastGroup } from "../base/ip_multicast.ts";
import { clusterTagOf } from "../wire/frame.ts";
import { decodeAnnouncement, encodeAnnouncement } from "./announcement.ts";
import { type Discovery, type DiscoveryContext, MAX_FOUND, type Search } from "./discovery.ts";
import { checkKeys } from "./settings.ts";

const IPV4_GROUP = "239.255.77.85:7799";
const IPV6_GROUP = "[ff15::7785]:7799";
const ANNOUNCE_MS = 1000;
/** However many ask, a member announces itself no more often than this. */
const ANSWER_GAP_MS = 50;
/** How long `connect` waits for a first answer before it founds a group. */
const FIRST_ANSWER_MS = 150;
const FORGET_MS = 10_000;

/** Where {@link multicast} announces. The default group is 239.255.77.85:7799, or [ff15::7785]:7799 over IPv6. */
export type MulticastDiscoveryOptions = Partial<MulticastGroup>;

/**
 * Finds members on a LAN by IP multicast, which most clouds and container networks do not carry. With a `secret` the
 * announcements are sealed.
 *
 * ```ts
 * import { Channel, multicast } from "@muster/cluster";
 *
 * const channel = new Channel({ bind: "0.0.0.0:7800", discovery: multicast(), insecure: true });
 * ```
 */
export function multicast(options: MulticastDiscoveryOptions = {}): Discovery {
  checkKeys("multicast", options, ["address", "interface", "ttl"]);
  const { address, interface: where, ttl = 1 } = options;
  checkGroup({ address: address ?? IPV4_GROUP, interface: where, ttl });
  return {
    describe: () => ({
      name: "multicast",
      address: address ?? `${IPV4_GROUP} or ${IPV6_GROUP}`,
      interface: where,
      ttl,
    }),
    start(context) {
      const ownHost = parseAddress(context.address).host;
      const group = address ?? (ipFamily(ownHost) === 6 ? IPV6_GROUP : IPV4_GROUP);
      return search(context, { address: group, interface: where, ttl }, ownHost);
    },
  };
}

async function search(context: DiscoveryContext, settings: MulticastGroup, ownHost: string): Promise<Search> {
  const { adapter: { clock }, address, envelope } = context;
  const origin = { clusterTag: clusterTagOf(context.cluster), sender: context.id };
  const group = checkGroup(settings);
  const heardAtMs = new Map<string, number>();
  let announcedAtMs = -Infinity;
  let cancelNext: (() => void) | undefined;
  let endWait: (() => void) | undefined;

  function announce(asks = false): void {
    announcedAtMs = clock.now();
    socket.send(encodeAnnouncement({ address, asks }, origin, envelope), group);
    cancelNext = clock.after(ANNOUNCE_MS, announce);
  }

  function hear(datagram: Uint8Array, from: Endpoint): void {
    const heard = decodeAnnouncement(datagram, origin, envelope);
    if (heard === "not-ours") return;
    if (heard === "incompatible-version") return context.report?.(heard, formatAddress(from));
    // An envelope reports what it cannot open.
    if (heard === "unreadable") return envelope ? undefined : context.report?.("missing-secret", formatAddress(from));
    if (heardAtMs.size < MAX_FOUND || heardAtMs.has(heard.address)) heardAtMs.set(heard.address, clock.now());
    endWait?.();
    if (!heard.asks || !cancelNext) return;
    cancelNext();
    cancelNext = clock.after(Math.max(0, announcedAtMs + ANSWER_GAP_MS - clock.now()), announce);
  }

  const socket = await joinGroup(context.adapter, settings, ownHost, hear);
  const firstAnswer = new Promise<void>((resolve) => {
    const cancel = clock.after(FIRST_ANSWER_MS, resolve);
    endWait = () => {
      cancel();
      resolve();
    };
  });
  announce(true);

  return {
    async find() {
      await firstAnswer;
      for (const [address, atMs] of heardAtMs) if (clock.now() - atMs > FORGET_MS) heardAtMs.delete(address);
      return [...heardAtMs.keys()];
    },
    stop() {
      cancelNext?.();
      cancelNext = undefined;
      endWait?.();
      return socket.close();
    },
  };
}

/** Opens the UDP socket. It takes only frames that fit a datagram; those for one address in one turn share datagrams. */
import type { Endpoint, SendFailure } from "../base/adapter.ts";
import { isLoopback, readAddress } from "../base/address.ts";
import { checkGroup, joinGroup, type MulticastGroup } from "../base/ip_multicast.ts";
import { FrameDecoder } from "../wire/frame_decoder.ts";
import {
  type BoundCarrier,
  type CarrierContext,
  type FrameReceiver,
  hexMatcher,
  joinFrames,
  MAX_PEERS,
} from "./carrier.ts";
import { foreignProtocol } from "./diagnosis.ts";
import { MIN_DATAGRAM_BYTES } from "./settings.ts";
import { startSweeping } from "./sweeper.ts";
import { type Outlet, UdpRoute } from "./udp_route.ts";

/** What fits the smallest MTU that IPv6 allows, 1,280 bytes, after the IP and UDP headers. */
const NETWORK_DATAGRAM_BYTES = 1232;
const LOOPBACK_DATAGRAM_BYTES = 32 * 1024;
const IDLE_SWEEPS = 30;

/** How to open the UDP socket. */
export interface UdpOptions {
  /** The host is an IP address. */
  readonly bind: Endpoint;
  readonly datagramBytes?: number;
  /** Carries the shared frames that go to more than one address. */
  readonly group?: MulticastGroup;
  /** The host whose interface joins the group. */
  readonly ownHost: string;
}

export async function openUdp(
  context: CarrierContext,
  options: UdpOptions,
  receiver: FrameReceiver,
): Promise<BoundCarrier> {
  const { adapter, diagnosis, origin } = context;
  const { host } = options.bind;
  let datagramBytes = options.datagramBytes ?? (isLoopback(host) ? LOOPBACK_DATAGRAM_BYTES : NETWORK_DATAGRAM_BYTES);
  const decoder = new FrameDecoder();

  function receive(datagram: Uint8Array, from: Endpoint): void {
    decoder.reset();
    const fault = decoder.push(datagram, (frame) => receiver.frame(frame, from));
    if (fault || datagram.length === 0) {
      diagnosis.report(fault && fault !== "malformed" ? fault : foreignProtocol(datagram), from);
    } else if (decoder.heldBytes > 0) diagnosis.report("truncated", from);
  }

  const isOwnId = hexMatcher(origin.sender);
  const isOurCluster = hexMatcher(origin.clusterTag);
  function receiveFromGroup(datagram: Uint8Array, from: Endpoint): void {
    // A group gives back this member's own datagrams, and other clusters may share it.
    if (isOurCluster(datagram, 8) && !isOwnId(datagram, 16)) receive(datagram, from);
  }

  /** What the protocol sends again is then split to fit, so no message stays stuck. */
  function sendFailed({ to, bytes, tooLong, reason }: SendFailure): void {
    if (tooLong && bytes <= datagramBytes) {
      const leastBytes = bytes > NETWORK_DATAGRAM_BYTES ? NETWORK_DATAGRAM_BYTES : MIN_DATAGRAM_BYTES;
      datagramBytes = Math.max(Math.floor(bytes / 2), leastBytes);
    }
    diagnosis.report(
      "send-failed",
      to,
      tooLong ? `${bytes} bytes are too many, so now at most ${datagramBytes}` : reason,
    );
  }

  const socket = await adapter.bindDatagram({ ...options.bind, sendFailed }, receive);
  const group = options.group && {
    endpoint: checkGroup(options.group),
    queue: [] as Uint8Array[],
    socket: await joinGroup(adapter, options.group, options.ownHost, receiveFromGroup, sendFailed).catch(
      async (error) => {
        await socket.close();
        throw error;
      },
    ),
  };
  const outlet: Outlet = { socket, host, datagramBytes: () => datagramBytes };
  const routes = new Map<string, UdpRoute>();
  const unflushed = new Set<UdpRoute>();
  const stopSweeping = startSweeping(adapter.clock, () => {
    for (const [address, route] of routes) {
      if (++route.idleSweeps <= IDLE_SWEEPS) continue;
      route.discard();
      routes.delete(address);
    }
  });

  function addRoute(address: string): UdpRoute | void {
    const endpoint = readAddress(address);
    if (!endpoint) return diagnosis.report("unresolved-name", address, "it is not host:port");
    if (routes.size >= MAX_PEERS) return diagnosis.report("too-many-peers", address);
    const route = new UdpRoute(context, outlet, address, endpoint);
    routes.set(address, route);
    return route;
  }

  function flush(): void {
    if (group) {
      joinFrames(group.queue.splice(0), datagramBytes, (datagram) => group.socket.send(datagram, group.endpoint));
    }
    if (unflushed.size === 0) return;
    for (const route of unflushed) route.flush();
    unflushed.clear();
  }

  return {
    port: socket.port,
    get frameBytes() {
      return datagramBytes;
    },
    send(to, frame, shared) {
      if (group && shared && to.length > 1) return void group.queue.push(frame);
      for (const address of to) {
        const route = routes.get(address) ?? addRoute(address);
        if (!route) continue;
        route.idleSweeps = 0;
        route.enqueue(frame);
        unflushed.add(route);
      }
    },
    flush,
    queuedBytes() {
      let totalBytes = 0;
      for (const route of routes.values()) totalBytes += route.queuedBytes;
      return totalBytes;
    },
    async close() {
      stopSweeping();
      flush();
      for (const route of routes.values()) route.discard();
      routes.clear();
      await Promise.all([socket.close(), group?.socket.close()]);
    },
  };
}

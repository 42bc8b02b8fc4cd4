/**
 * Opens the TCP mesh. A member sends only on connections that it dialled and receives only on those that it accepted,
 * so two members that dial each other at once have nothing to settle.
 */
import type { Endpoint, TlsOptions } from "../base/adapter.ts";
import { readAddress } from "../base/address.ts";
import { POOLED_FRAME_BYTES } from "../base/frame_pool.ts";
import { type BoundCarrier, type CarrierContext, type FrameReceiver, MAX_PEERS } from "./carrier.ts";
import { startSweeping } from "./sweeper.ts";
import { TcpInbound } from "./tcp_inbound.ts";
import { type LinkReports, TcpLink } from "./tcp_link.ts";

/** How to open the TCP mesh. */
export interface TcpOptions {
  readonly bind: Endpoint;
  readonly tls?: TlsOptions;
  /** The longest frame to accept. */
  readonly frameLimitBytes: number;
  /** How long a member's port must refuse before that is reported. */
  readonly refusedMs: number;
  readonly memberAt: (address: string) => string | undefined;
}

export async function openTcp(
  context: CarrierContext,
  options: TcpOptions,
  receiver: FrameReceiver,
): Promise<BoundCarrier> {
  const { adapter, diagnosis } = context;
  const inbound = new TcpInbound(context, receiver, options.frameLimitBytes, options.tls !== undefined);
  const listener = await adapter.listen({
    ...options.bind,
    tls: options.tls,
    tlsRefused: (reason) => diagnosis.report("tls-failed", "a peer", reason),
  }, (connection) => inbound.accept(connection));
  const links = new Map<string, TcpLink>();
  let unflushed: TcpLink[] = [];
  const stopSweeping = startSweeping(adapter.clock, () => {
    inbound.sweep();
    for (const [address, link] of links) if (!link.sweep()) links.delete(address);
  });

  /** The proxy in front of a live member refuses while it restarts. A dead member's own connections close as well. */
  const linkReports: LinkReports = {
    broken: (address) => receiver.broken(address),
    refused(address, forMs) {
      const member = options.memberAt(address);
      if (member !== undefined && (forMs < options.refusedMs || inbound.hears(member))) receiver.broken(address);
      else receiver.refused(address);
    },
  };

  function addLink(address: string): TcpLink | void {
    const endpoint = readAddress(address);
    if (!endpoint) return diagnosis.report("dial-failed", address, "it is not host:port");
    if (links.size >= MAX_PEERS) return diagnosis.report("too-many-peers", address);
    const link = new TcpLink(context, linkReports, address, endpoint, options.tls);
    links.set(address, link);
    return link;
  }

  return {
    port: listener.port,
    frameBytes: POOLED_FRAME_BYTES,
    send(to, frame) {
      for (const address of to) {
        const link = links.get(address) ?? addLink(address);
        if (!link) continue;
        link.enqueue(frame);
        unflushed.push(link);
      }
    },
    redial: (address, lateMs) => links.get(address)?.redial(lateMs),
    flush() {
      if (unflushed.length === 0) return;
      for (const link of unflushed) link.flush();
      unflushed = [];
    },
    queuedBytes() {
      let totalBytes = 0;
      for (const link of links.values()) totalBytes += link.queuedBytes;
      return totalBytes;
    },
    async close() {
      stopSweeping();
      // The port stays open until the last frames are out, or peers would see a crash before they read the goodbye.
      await Promise.all([...links.values()].map((link) => link.close()));
      links.clear();
      inbound.close();
      await listener.close();
    },
  };
}

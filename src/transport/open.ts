import type { Presence } from "../base/address.ts";
import type { Envelope } from "../discovery/discovery.ts";
import { MusterError } from "../base/errors.ts";
import { guardAdapter } from "../base/guard.ts";
import { FrameKind, kindOf, MAX_FRAME_BYTES } from "../wire/frame.ts";
import { bindFirstFree, type Binding, chooseBinding } from "./binding.ts";
import { type BoundCarrier, type Carrier, type CarrierContext, type FrameReceiver, hexMatcher } from "./carrier.ts";
import { Diagnosis } from "./diagnosis.ts";
import { Keyring } from "./keyring.ts";
import { Knocks } from "./knocks.ts";
import { Names } from "./names.ts";
import { watchOtherProtocol } from "./other_protocol.ts";
import { ReachCheck } from "./reach_check.ts";
import { Sealing, SEALING_BYTES } from "./sealing.ts";
import { checkSettings } from "./settings.ts";
import { Splitting } from "./splitting.ts";
import { openTcp } from "./tcp.ts";
import type { Transport, TransportHandlers, TransportOptions } from "./transport.ts";
import { openUdp } from "./udp.ts";

/** Binds a port and builds the transport that `options` describe. No handler is called before it resolves. */
export async function openTransport(options: TransportOptions, handlers: TransportHandlers): Promise<Transport> {
  checkSettings(options);
  const { origin, secret, pool } = options;
  const fail = (cause: unknown): void => handlers.failed(cause);
  const adapter = guardAdapter(options.adapter, fail);
  const diagnosis = new Diagnosis(options, (address) => handlers.isLongLost?.(address) ?? false);
  const lossy = options.transport === "udp";
  const keyring = secret === undefined ? undefined : new Keyring(adapter, origin, secret);
  const binding = await chooseBinding(options);
  const isOurCluster = hexMatcher(origin.clusterTag);

  /** The level above the socket, for as long as the transport is open. */
  let lowest: FrameReceiver | undefined;
  const sense = (address: string, presence: Presence): void => lowest && handlers.sense?.(address, presence);
  const names = new Names(adapter, sense);
  const context: CarrierContext = { adapter, origin, diagnosis, names, pool, sense, fail };
  const bound = await bind(context, options, binding, (address) => handlers.memberAt?.(address), {
    frame(frame, from) {
      if (isOurCluster(frame, 8)) return lowest?.frame(frame, from) ?? "unknown";
      diagnosis.report("other-cluster", from);
      return "foreign";
    },
    broken: (address) => lowest?.broken(address),
    refused: (address) => lowest?.refused(address),
  }).catch((error) => {
    names.stop();
    throw error;
  });
  const address = binding.advertised(bound.port);
  const stopWatching = watchOtherProtocol(context, { host: binding.host, port: bound.port }, lossy ? "tcp" : "udp");

  const top: FrameReceiver = {
    frame(frame, from) {
      const kind = kindOf(frame);
      if (kind === FrameKind.greeting || kind === FrameKind.sealed) {
        diagnosis.report("missing-secret", from);
        return "foreign";
      }
      reachCheck.heard(frame);
      if (kind !== FrameKind.lonely) handlers.frame(frame);
      return "member";
    },
    broken: (address) => handlers.broken(address),
    refused: (address) => handlers.refused(address),
  };
  const sealing = keyring && new Sealing(context, keyring, address, bound, {
    ...top,
    frame: (frame, from) => (splitting ?? top).frame(frame, from),
  });
  const splitting: Splitting | undefined = lossy ? new Splitting(context, sealing ?? bound, top) : undefined;
  const carrier: Carrier = splitting ?? sealing ?? bound;
  const reachCheck = new ReachCheck(context, carrier, address, options.advertise !== undefined);
  const knocks = new Knocks(context);
  lowest = sealing ?? splitting ?? top;

  let closed: Promise<unknown> | undefined;
  return {
    address,
    frameBytes: carrier.frameBytes,
    lossy,
    envelope: keyring && envelopeOf(keyring, diagnosis),
    report: (reason, from) => diagnosis.report(reason, from),
    send(to, frame) {
      if (closed) return;
      carrier.send(to, frame, kindOf(frame) === FrameKind.bundle);
      reachCheck.sent(to);
    },
    knock(address) {
      if (lossy && !closed) knocks.knock(address).catch(fail);
    },
    redial: (address, lateMs) => bound.redial?.(address, lateMs),
    flush() {
      if (!closed) carrier.flush();
    },
    queuedBytes: () => carrier.queuedBytes(),
    async close() {
      lowest = undefined;
      reachCheck.stop();
      knocks.stop();
      await (closed ??= Promise.all([carrier.close(), stopWatching()]).finally(() => names.stop()));
    },
  };
}

async function bind(
  context: CarrierContext,
  { transport, secret, tls, datagramBytes, ipMulticast, timeouts }: TransportOptions,
  binding: Binding,
  memberAt: (address: string) => string | undefined,
  receiver: FrameReceiver,
): Promise<BoundCarrier> {
  const frameLimitBytes = MAX_FRAME_BYTES + (secret === undefined ? 0 : SEALING_BYTES);
  const group = typeof ipMulticast === "string" ? { address: ipMulticast } : ipMulticast;
  try {
    return await bindFirstFree(
      binding,
      (bind) =>
        transport === "udp"
          ? openUdp(context, { bind, datagramBytes, group, ownHost: binding.ownHost }, receiver)
          : openTcp(context, { bind, tls, frameLimitBytes, refusedMs: timeouts?.refused ?? 0, memberAt }, receiver),
    );
  } catch (error) {
    if (error instanceof MusterError && error.code === "address-in-use") {
      context.diagnosis.report(error.code, { host: binding.host, port: binding.last });
    }
    throw error;
  }
}

function envelopeOf(keyring: Keyring, diagnosis: Diagnosis): Envelope {
  return {
    seal: (body) => keyring.sealWithKey(FrameKind.announcement, body),
    open(datagram) {
      const peer = keyring.unwrap(datagram);
      const body = peer && keyring.open(datagram, peer.key);
      if (!body) diagnosis.report("wrong-secret", "the multicast group");
      return body;
    },
  };
}

import { MusterError } from "../errors.ts";
import { FrameKind, MAX_FRAME_BYTES } from "../wire/frame.ts";
import { bindFirstFree, chooseBinding } from "./binding.ts";
import { type Carrier, type CarrierContext, hexMatcher, type Receiver } from "./carrier.ts";
import { Diagnosis } from "./diagnosis.ts";
import { Splitting } from "./splitting.ts";
import { openTcp } from "./tcp.ts";
import type { Transport, TransportHandlers, TransportOptions } from "./transport.ts";
import { openUdp } from "./udp.ts";

/** Binds a port and builds the transport that `options` describe. No handler is called before it resolves. */
export async function openTransport(options: TransportOptions, handlers: TransportHandlers): Promise<Transport> {
  if (options.secret !== undefined) throw new MusterError("unsupported", `"secret" is not supported`);
  const { adapter, origin, tls, datagramBytes } = options;
  const diagnosis = new Diagnosis(options);
  const context: CarrierContext = { adapter, origin, diagnosis };
  const lossy = options.transport === "udp";
  const binding = await chooseBinding(options);
  const isOurCluster = hexMatcher(origin.clusterTag);
  let open = false;

  let receiver: Receiver = {
    frame(frame) {
      handlers.frame(frame);
      return true;
    },
    broken: (address) => handlers.broken(address),
    refused: (address) => handlers.refused(address),
  };
  const gate: Receiver = {
    frame(frame, from) {
      if (!open) return false;
      if (isOurCluster(frame, 8)) return receiver.frame(frame, from);
      diagnosis.report("other-cluster", from);
      return false;
    },
    broken: (address) => void (open && receiver.broken(address)),
    refused: (address) => void (open && receiver.refused(address)),
  };
  const bound = await bindFirstFree(
    binding,
    (bind) =>
      lossy
        ? openUdp(context, { bind, datagramBytes }, gate)
        : openTcp(context, { bind, tls, frameLimitBytes: MAX_FRAME_BYTES }, gate),
  );
  let carrier: Carrier = bound;
  if (lossy) carrier = receiver = new Splitting(context, carrier, receiver);

  let closed: Promise<void> | undefined;
  open = true;
  return {
    address: binding.advertised(bound.port),
    frameBytes: carrier.frameBytes,
    lossy,
    send(to, frame) {
      if (open) carrier.send(to, frame, frame[3] === FrameKind.bundle);
    },
    flush() {
      if (open) carrier.flush();
    },
    queuedBytes: () => carrier.queuedBytes(),
    close() {
      open = false;
      return closed ??= carrier.close();
    },
  };
}

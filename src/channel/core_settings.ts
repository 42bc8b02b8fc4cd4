import { sharedNames } from "../features/layer_stack/stack.ts";
import type { CoreSettings } from "../protocol/common/context.ts";
import type { Transport } from "../transport/transport.ts";
import { REVISION } from "../wire/control.ts";
import type { Origin } from "../wire/frame.ts";
import { WIRE_LIMITS } from "../wire/limits.ts";
import type { Settings } from "./settings.ts";

/** What a parcel may hold beyond its largest payload. */
const PARCEL_SLACK_BYTES = 2 * WIRE_LIMITS.headerBytes;

/** What the protocol needs to know of a channel's settings and of its transport. */
export function coreSettingsOf(settings: Settings, origin: Origin, transport: Transport): CoreSettings {
  const { name = origin.sender.slice(0, 8), site, meta, observer, founders, timeouts, limits } = settings;
  const { address, frameBytes, lossy } = transport;
  const quorum = settings.quorum === "majority" ? 2 : settings.quorum;
  const layers = sharedNames(settings.layers);
  return {
    self: {
      id: origin.sender,
      address,
      name,
      site,
      meta,
      observer,
      quorum,
      layers,
      revision: REVISION,
      ...founders && { founders },
    },
    clusterTag: origin.clusterTag,
    frameBytes,
    lossy,
    parcelBytes: limits.messageBytes + PARCEL_SLACK_BYTES,
    heartbeatMs: timeouts.heartbeat,
    suspectMs: timeouts.suspect,
    discoverMs: timeouts.discover,
    joinMs: timeouts.join,
  };
}

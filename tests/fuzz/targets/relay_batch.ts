import { decodeSiteMessage, encodeSiteMessage } from "../../../src/bridge/site_message.ts";
import { cutPacket, decodeBatch, encodeBatch } from "../../../src/bridge/link/batch.ts";
import { HttpError } from "../../../src/http/http_error.ts";
import { InboundParcels } from "../../../src/bridge/inbound.ts";
import { PacketReassembly } from "../../../src/bridge/reassembly.ts";
import { keepTypes, outlineOf } from "../../../src/features/sites/parcels.ts";
import { ParcelReader, ParcelWriter } from "../../../src/wire/parcel.ts";
import { EVERYWHERE } from "../../../src/wire/route.ts";
import { assert } from "../../support/assert.ts";
import type { Target } from "../fuzzer.ts";

const origin = {
  id: "0123456789abcdef",
  name: "ann",
  site: "nyc",
  address: "10.0.0.1:7800",
  meta: {},
  observer: false,
};

function parcelOf(number: number): Uint8Array {
  const writer = new ParcelWriter();
  writer.begin("", 0, { ...EVERYWHERE, number, loose: false });
  writer.append({ kind: 0, type: "said", number, encoding: 1, extras: undefined, payload: new Uint8Array(40) });
  return writer.finish();
}

function batchOf(message: object, cutAt?: number): Uint8Array {
  const body = encodeSiteMessage({ term: "1", ...message });
  const packet = { from: "nyc", to: "lon", path: ["hub"], id: "a.1", offset: 0, total: body.length, body };
  return encodeBatch({
    sender: "hub",
    receiver: "lon",
    packets: cutAt ? cutPacket(packet, cutAt).reverse() : [packet],
  });
}

const runs = [{ origin, after: 2, parcels: [parcelOf(3)] }, { origin, after: 0, parcels: [parcelOf(1), parcelOf(2)] }];

/** A batch, through the pieces and messages in it, down to the parcels that a master would multicast. */
export default (): Target => ({
  samples: [
    batchOf({ runs }),
    batchOf({ runs, progress: [[origin.id, 9, 4]] }, 100),
    batchOf({ ping: [origin.id], census: true, roster: { master: origin.id, members: [origin] } }),
  ],
  run(input) {
    const reassembly = new PacketReassembly(1 << 20);
    const inbound = new InboundParcels(() => 0);
    let messages = 0;
    try {
      for (const packet of decodeBatch(input).packets) {
        const body = reassembly.add(packet, 0);
        if (!body) continue;
        assert(body.length === packet.total && body.length <= input.length, "a packet was made of nothing");
        for (const run of decodeSiteMessage(body, "nyc").runs ?? []) inbound.receive(run, 0);
        messages++;
      }
    } catch (error) {
      const refused = error instanceof HttpError ? error.status === 400 : /^A packet from the site/.test(error.message);
      if (!refused) throw error;
    }
    const last = new Map<string, number>();
    while (inbound.hasReady) {
      const { origin, parcel } = inbound.pass();
      const { number, loose } = new ParcelReader(parcel).route!;
      if (loose) continue;
      assert(origin.site === "nyc" && number > (last.get(origin.id) ?? 0), "a parcel is foreign or out of order");
      last.set(origin.id, number);
      keepTypes(outlineOf(parcel), ["said"]);
    }
    return messages > 0;
  },
});

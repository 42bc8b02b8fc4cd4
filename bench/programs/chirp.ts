/** Chirp between two processes: the first sends, and the second receives. */
import { Chirp } from "@muster/cluster/chirp";
import { serve, setup } from "./child.ts";
import { checkBytes, deliveries, roundTrips, stamp } from "./workload.ts";

const { variant, bytes: size = 0, index } = setup;
/** Asynchronous sends that are under way at once. Each needs its own payload until it has settled. */
const payloads = Array.from({ length: 500 }, () => new Uint8Array(size));
const node = await Chirp.listen({
  bind: "127.0.0.1:0",
  synchronous: variant === "sync",
  receive: ({ data }) => checkBytes(data),
});
let peer = "";

async function send(count: number): Promise<void> {
  for (let i = 0; i < count; i += payloads.length) {
    await Promise.all(payloads.map((payload) => node.send(peer, { data: stamp(payload) })));
  }
}

serve({
  open: () => node.address,
  link: (addresses: string[]) => void (peer = addresses[1]),
  rate: (count: number) => index === 0 ? deliveries(0, () => send(count)) : deliveries(count, async () => {}),
  trips: (count: number) =>
    index > 0 ? undefined : roundTrips(count, () => node.send(peer, { data: stamp(payloads[0]) })),
});

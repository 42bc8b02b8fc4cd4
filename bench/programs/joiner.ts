/** The last member joins a group that has a large streamed state and keeps sending. */
import { Channel, seeds } from "@muster/cluster";
import { serve, setup } from "./child.ts";

const { bytes: stateBytes = 0, index, members } = setup;
const CHUNK_BYTES = 64 * 1024;
const MOST_SENDS = 100_000_000;
const addresses: string[] = [];
const channel = new Channel({
  bind: "127.0.0.1:0",
  discovery: { ...seeds([]), start: () => ({ find: () => addresses }) },
});
let sending = false;
let receivedBytes = 0;

channel.state("large", {
  async *get() {
    for (let at = 0; at < stateBytes; at += CHUNK_BYTES) yield new Uint8Array(CHUNK_BYTES);
  },
  async set(stream) {
    receivedBytes = 0;
    for await (const chunk of stream) receivedBytes += chunk.length;
  },
});

async function connect(): Promise<number> {
  const start = performance.now();
  await channel.connect("bench");
  if (index > 0 && receivedBytes !== stateBytes) throw new Error(`The state had ${receivedBytes} bytes`);
  return performance.now() - start;
}

async function keepSending(): Promise<void> {
  const payload = new Uint8Array(100);
  sending = true;
  for (let i = 0; sending && i < MOST_SENDS; i++) await channel.send("noise", payload);
}

serve({
  async open(known: string[]) {
    addresses.push(...known.slice(0, 1));
    return index === members - 1 ? "" : (await connect(), channel.self.address);
  },
  link: () => void (index < members - 1 && keepSending()),
  connect,
  suspicions: () => (sending = false, channel.stats().suspicions),
});

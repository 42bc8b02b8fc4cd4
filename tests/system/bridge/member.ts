/** A member of a site, which sends numbered messages and checks those that it gets. Its parent gives the commands. */
import { Channel, seeds } from "../../../mod.ts";
import { serve, setup } from "../../../bench/programs/child.ts";
import { bridge, type BridgeOptions, type Relay } from "../../../src/bridge/mod.ts";
import { serveHttp } from "../../support/http_server.ts";

const MOST_MESSAGES = 500_000;
const name = setup.variant!;
const addresses: string[] = [];
const discovery = { ...seeds([]), start: () => ({ find: () => addresses }) };
const channel = new Channel({ name, site: name.slice(0, 3), bind: "127.0.0.1:0", discovery });
/** By origin, how many have come. */
const counts: Record<string, number> = {};
const faults: string[] = [];
let relay: Relay | undefined;
let sent = 0;
let sending: Promise<void> | undefined;
let stopped = false;

channel.on("n", ({ from, data }) => {
  const [n, bytes] = data as [number, Uint8Array];
  const expected = counts[from.name] ?? 0;
  const intact = from.site === from.name.slice(0, 3) && bytes.every((byte, i) => byte === (n + i) % 251);
  if ((n !== expected || !intact) && faults.length < 10) faults.push(`${from.name}#${n} came for #${expected}`);
  counts[from.name] = n + 1;
});
for (const kind of ["error", "invalid", "site-unreachable"] as const) {
  channel.watch(kind, ({ message }) => faults.push(message));
}

const pause = () => new Promise((resolve) => setTimeout(resolve, 5));

async function until(condition: () => boolean): Promise<void> {
  while (!condition() && faults.length === 0) await pause();
}

function send(size: number): Promise<void> {
  const n = sent++;
  return channel.send("n", [n, new Uint8Array(size).map((_, i) => (n + i) % 251)]);
}

serve({
  async open(known: string[]) {
    addresses.push(...known);
    await channel.connect(name.slice(0, 3));
    return channel.self.address;
  },
  listen: () => serveHttp(async (request) => await relay?.fetch(request) ?? new Response(null, { status: 503 })),
  bridge: (options: BridgeOptions) => void (relay = bridge(channel, options)),
  linked: () => until(() => Object.values(channel.stats().relay?.sites ?? [{ up: false }]).every(({ up }) => up)),
  relay: () => channel.stats().relay,
  async send(sizes: number[]) {
    for (const size of sizes) await send(size);
  },
  start() {
    sending = (async () => {
      while (!stopped && sent < MOST_MESSAGES) {
        await send(sent % 50 === 0 ? 3000 : 40);
        if (sent % 20 === 0) await pause();
      }
    })();
  },
  async stop() {
    stopped = true;
    await sending;
    return [name, sent];
  },
  /** Waits for this many messages of each origin. */
  async have(wanted: Record<string, number>) {
    await until(() => Object.entries(wanted).every(([origin, count]) => counts[origin] >= count));
    return { counts, faults };
  },
});

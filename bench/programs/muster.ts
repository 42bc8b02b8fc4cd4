/** Muster, through its public API, with default options but for the one that a variant is about. */
import { Channel, seeds } from "@muster/cluster";
import { z } from "zod";
import { serve, setup } from "./child.ts";
import { check, checkBytes, deliveries, nextOrder, orderSchema, roundTrips, stamp } from "./workload.ts";

const { variant, bytes: size = 0, members, index } = setup;
const BATCH = 500;
const payload = new Uint8Array(size);
const batch = Array.from({ length: BATCH }, () => new Uint8Array(size));
const bytes = z.instanceof(Uint8Array);
const addresses: string[] = [];

const channel = new Channel({
  bind: "127.0.0.1:0",
  discovery: { ...seeds([]), start: () => ({ find: () => addresses }) },
  transport: variant === "udp" ? "udp" : "tcp",
  secret: variant === "secret" ? "the benchmark's secret, which protects nothing" : undefined,
  messages: { bytes, order: orderSchema, noise: bytes },
  methods: { echo: { input: bytes, output: bytes } },
});
channel.handle("echo", (input) => input);
channel.on("order", ({ data }) => check(data.sender, data.n));
if (variant === "batch") channel.onBatch("bytes", (messages) => messages.forEach(({ data }) => checkBytes(data)));
else if (variant === "slow" && index === 0) {
  // About 20,000 messages a second, a hundredth of what the senders can do.
  let seen = 0;
  const rest = () => new Promise((resolve) => setTimeout(resolve, 5));
  channel.on("bytes", ({ data }) => (checkBytes(data), ++seen % 100 === 0 ? rest() : undefined), { concurrency: 1 });
} else channel.on("bytes", ({ data }) => checkBytes(data), { borrow: variant === "borrow" });

const other = () => channel.view.members.find(({ id }) => id !== channel.self.id)!;

async function send(count: number): Promise<void> {
  const options = variant === "total"
    ? { delivery: "total" } as const
    : variant === "unicast"
    ? { to: other() }
    : undefined;
  if (size === 0) { for (let i = 0; i < count; i++) await channel.send("order", nextOrder()); }
  else if (variant === "batch") {
    for (let i = 0; i < count; i += BATCH) await channel.sendBatch("bytes", batch.map(stamp));
  } else for (let i = 0; i < count; i++) await channel.send("bytes", stamp(payload), options);
}

function viewOf(count: number): Promise<void> {
  return new Promise((resolve) => {
    const unwatch = channel.watch("view", ({ members }) => members.length === count && (unwatch(), resolve()));
    if (channel.view.members.length === count) resolve();
  });
}

async function timeConnect(): Promise<number> {
  const start = performance.now();
  await channel.connect("bench");
  return performance.now() - start;
}

let connectMs = 0;
serve({
  async open(known: string[]) {
    addresses.push(...known.slice(0, 1));
    connectMs = await timeConnect();
    return channel.self.address;
  },
  link: () => viewOf(members),
  viewOf,
  connectMs: () => connectMs,
  rejoin: () => channel.disconnect().then(timeConnect),
  /** The rate, or 0 as soon as the view changes, since the count would then never be reached. */
  steadyRate: (count: number) =>
    Promise.race([
      deliveries(count * members, () => send(count)),
      new Promise((resolve) => channel.watch("view", () => resolve(0))),
    ]),
  rate(count: number) {
    if (variant !== "unicast") return deliveries(count * members, () => send(count));
    return index === 0 ? deliveries(0, () => send(count)) : deliveries(count, async () => {});
  },
  async trips(count: number) {
    if (index > 0) return undefined;
    const callee = other();
    let loaded = variant === "loaded";
    const noise = (async () => {
      for (let i = 0; loaded && i < 1e9; i++) await channel.send("noise", payload);
    })();
    const result = await roundTrips(count, () => channel.call(callee, "echo", payload));
    loaded = false;
    await noise;
    return result;
  },
});

/** Messages for one member each: by topic, or in the variant "multicast" to all, who drop what is not theirs. */
import process from "node:process";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { Channel, seeds } from "@muster/cluster";
import { z } from "zod";
import { serve, setup } from "./child.ts";
import { address, topicsOf } from "./topic_workload.ts";
import { checkBytes, deliveries } from "./workload.ts";

const { variant, bytes: size = 0, members, index } = setup;
const payload = new Uint8Array(size);
const addresses: string[] = [];
const channel = new Channel({
  bind: "127.0.0.1:0",
  discovery: { ...seeds([]), start: () => ({ find: () => addresses }) },
  messages: { bytes: z.instanceof(Uint8Array) },
});
if (variant === "multicast") channel.on("bytes", ({ data }) => void (data[5] === index && checkBytes(data)));
else channel.on("bytes", ({ data }) => checkBytes(data));

async function send(count: number): Promise<void> {
  for (let i = 0; i < count; i++) {
    const topic = address(payload);
    await channel.send("bytes", payload, variant === "multicast" ? undefined : { topic });
  }
}

const held: Promise<() => void>[] = [];
let made = 0;
const subscribeNext = () => channel.subscribe(`user/${made++}`);
const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

serve({
  async open(known: string[]) {
    addresses.push(...known.slice(0, 1));
    for (const topic of variant ? [] : topicsOf(index)) await channel.subscribe(topic);
    await channel.connect("bench");
    return channel.self.address;
  },
  async link() {
    while (channel.view.members.length < members) await sleep(10);
  },
  rate: (count: number) => deliveries(count, () => send(count)),
  /** A thousand at a time, since one loop over all of them would keep a busy machine's member from its heartbeats. */
  async fill(count: number) {
    while (held.push(...Array.from({ length: 1000 }, subscribeNext)) < count) await held.at(-1);
    await held.at(-1);
  },
  /** Swaps the oldest topic for a new one, `rate` times a second. Gives the rate at which the others confirmed that. */
  async churn({ rate, seconds }: { rate: number; seconds: number }) {
    const start = performance.now();
    for (let swaps = 0; swaps < rate * seconds; await sleep(1)) {
      for (const due = Math.min((performance.now() - start) / 1000, seconds) * rate; swaps < due; swaps++) {
        const slot = made % held.length;
        (await held[slot])();
        held[slot] = subscribeNext();
      }
    }
    await held[(made - 1) % held.length];
    return rate * seconds / (performance.now() - start) * 1000;
  },
  async empty() {
    for (const unsubscribe of await Promise.all(held.splice(0))) unsubscribe();
    // Once the others know of this one, they know of all before it.
    const last = await channel.subscribe("last");
    last();
    await sleep(500);
  },
  facts() {
    const { Bun } = globalThis as { Bun?: { gc(now: boolean): void } };
    if (Bun) Bun.gc(true);
    else (setFlagsFromString("--expose-gc"), runInNewContext("gc"))();
    const { views, topics } = channel.stats();
    return { views, known: topics?.known ?? 0, heapMb: process.memoryUsage().heapUsed / 1e6 };
  },
});

/** A host of actors that add, under a majority. In the variant "plain" a method of the channel does the same. */
import process from "node:process";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { Channel, seeds } from "@muster/cluster";
import { Actors } from "@muster/cluster/actors";
import { z } from "zod";
import { serve, setup } from "./child.ts";

/** How many calls each process has under way. */
const UNDER_WAY = 64;
const KEYS = Array.from({ length: 1000 }, (_, index) => `room-${index}`);

const addresses: string[] = [];
const channel = new Channel({
  bind: "127.0.0.1:0",
  discovery: { ...seeds([]), start: () => ({ find: () => addresses }) },
  quorum: "majority",
  methods: { add: { input: z.number(), output: z.number() } },
});
let total = 0;
channel.handle("add", (amount) => total += amount);
const rooms = new Actors(channel, "rooms", {
  methods: { add: { input: z.number(), output: z.number() } },
  state: z.object({ total: z.number() }),
  initial: () => ({ total: 0 }),
  handlers: { add: (amount, actor) => actor.state.total += amount },
});

/** Has `UNDER_WAY` loops call `work` with the numbers from 0 up, while `more` holds for them. */
async function inParallel(more: (n: number) => boolean, work: (n: number) => Promise<unknown>): Promise<void> {
  let next = 0;
  await Promise.all(Array.from({ length: UNDER_WAY }, async () => {
    while (more(next)) await work(next++);
  }));
}

let stopWatching = (): Promise<void> => Promise.resolve();
let longestMs = 0;

serve({
  async open(known: string[]) {
    addresses.push(...known.slice(0, 1));
    await channel.connect("bench");
    return channel.self.address;
  },
  address: () => channel.self.address,
  async link() {
    const hasShare = ({ hosts, shards }: Record<string, number>) =>
      hosts === setup.members && Math.abs(shards - 256 / hosts) < 1;
    while (!hasShare(channel.stats().scopes!["$actors:rooms"])) await new Promise((resolve) => setTimeout(resolve, 5));
  },
  serverCpuMs: () => 0,
  calls(count: number) {
    const { members } = channel.view;
    const call = setup.variant === "plain"
      ? (n: number) => channel.call(members[n % members.length], "add", 1)
      : (n: number) => rooms.call(KEYS[n % KEYS.length], "add", 1);
    return inParallel((n) => n < count, call);
  },
  fill: (count: number) => inParallel((n) => n < count, (n) => rooms.call(`idle-${n}`, "add", 1)),
  /** Reads the keys that `fill` made, until `longestMs` is asked. So many calls meet every shard many times a second. */
  watch(count: number) {
    let asked = false;
    const reads = inParallel((n) => !asked && n < 1e8, async (n) => {
      const start = performance.now();
      if (await rooms.call(`idle-${n % count}`, "add", 0) !== 1) throw new Error("An actor has lost its state");
      longestMs = Math.max(longestMs, performance.now() - start);
    });
    stopWatching = () => (asked = true, reads);
  },
  longestMs: () => stopWatching().then(() => longestMs),
  heapBytes() {
    const { Bun } = globalThis as { Bun?: { gc(now: boolean): void } };
    if (Bun) Bun.gc(true);
    else (setFlagsFromString("--expose-gc"), runInNewContext("gc"))();
    return process.memoryUsage().heapUsed;
  },
});

/** The first member fills a map to its capacity, and the others join it. Each watches how long its turns take. */
import { Channel, seeds } from "@muster/cluster";
import { ReplicatedMap } from "@muster/cluster/blocks";
import { z } from "zod";
import { serve, setup } from "./child.ts";
import { processMs, watchTurns } from "./turns.ts";

const WRITES_AT_ONCE = 2000;
const WRITE_EVERY_MS = 20;
const MOST_WRITES = 100_000;
const addresses: string[] = [];
const channel = new Channel({
  bind: "127.0.0.1:0",
  discovery: { ...seeds([]), start: () => ({ find: () => addresses }) },
});
const value = z.object({ user: z.string(), at: z.number(), roles: z.array(z.string()) });
const sessions = new ReplicatedMap(channel, "sessions", { value });
let changes = 0;
sessions.watch(() => changes++);

const longestTurn = watchTurns();

/** What became of the writes that were made while others joined. */
export interface Writes {
  count: number;
  failed: number;
  slowestMs: number;
}

const sessionAt = (at: number) => ({ user: "ann@example.com", at, roles: ["a", "b"] });
let writing: Promise<Writes> | undefined;
let stopped = false;

/** Overwrites one entry after another, with a negative `at`. */
async function write(): Promise<Writes> {
  const writes = { count: 0, failed: 0, slowestMs: 0 };
  for (; !stopped && writes.count < MOST_WRITES; writes.count++) {
    const start = performance.now();
    await sessions.set(`session:${writes.count}`, sessionAt(-writes.count - 1)).catch(() => writes.failed++);
    writes.slowestMs = Math.max(writes.slowestMs, performance.now() - start);
    await new Promise((resolve) => setTimeout(resolve, WRITE_EVERY_MS));
  }
  await channel.flush();
  return writes;
}

serve({
  async open(known: string[]) {
    addresses.push(...known.slice(0, 1));
    return setup.index > 0 ? "" : (await channel.connect("bench"), channel.self.address);
  },
  link: () => {},
  async fill(entries: number) {
    const startMs = processMs();
    for (let at = 0; at < entries; at += WRITES_AT_ONCE) {
      const keys = Array.from({ length: WRITES_AT_ONCE }, (_, i) => `session:${at + i}`);
      await Promise.all(keys.map((key) => sessions.set(key, sessionAt(at))));
    }
    return (processMs() - startMs) * 1000 / entries;
  },
  async connect(entries: number) {
    const [start, startMs] = [performance.now(), processMs()];
    await channel.connect("bench");
    if (sessions.size !== entries || changes < entries) throw new Error(`${sessions.size} entries came`);
    return { ms: performance.now() - start, cpuMs: processMs() - startMs };
  },
  startWriting: () => void (writing = write()),
  stopWriting: () => (stopped = true, writing),
  /** Throws unless this copy shows the first `count` writes. */
  check(count: number) {
    for (let n = 0; n < count; n++) {
      if (sessions.get(`session:${n}`)?.at !== -n - 1) throw new Error(`Write ${n} is missing`);
    }
  },
  longestTurn,
  suspicions: () => channel.stats().suspicions,
  leave: () => channel.close(),
});

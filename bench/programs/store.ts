/**
 * A member with a `ReplicatedMap`, under a quorum of more than half, and otherwise with default options. Its variants
 * give each entry a `ttl`, read by `read`, store the map in a `file`, or also wait until each write is `saved`.
 */
import process from "node:process";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { Channel, seeds } from "@muster/cluster";
import { ReplicatedMap } from "@muster/cluster/blocks";
import { fileStorage } from "@muster/cluster/storage";
import { serve, setup } from "./child.ts";
import { sessionAt, storeCommands, value } from "./store_workload.ts";
import { processMs, watchTurns } from "./turns.ts";

const WRITES_AT_ONCE = 1000;
const addresses: string[] = [];
const channel = new Channel({
  bind: "127.0.0.1:0",
  discovery: { ...seeds([]), start: () => ({ find: () => addresses }) },
  quorum: (setup.members >> 1) + 1,
});
const storage = setup.server === undefined ? undefined : fileStorage(setup.server);
const options = { value, storage, ...setup.variant === "ttl" && { ttl: 3_600_000 } };
const sessions = new ReplicatedMap(channel, "sessions", options);
const complete = new Promise<void>((resolve) => {
  channel.watch("view", ({ members }) => members.length === setup.members && resolve());
});
let longestTurn: () => number;

function usedMb(): number {
  const { Bun } = globalThis as { Bun?: { gc(now: boolean): void } };
  for (let round = 0; round < 2; round++) {
    if (Bun) Bun.gc(true);
    else (setFlagsFromString("--expose-gc"), runInNewContext("gc"))();
  }
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return (heapUsed + (Bun ? 0 : arrayBuffers)) / 1e6;
}

serve({
  async open(known: string[]) {
    addresses.push(...known.slice(0, 1));
    await channel.connect("bench");
    return channel.self.address;
  },
  link: () => complete,
  serverCpuMs: () => 0,
  ...storeCommands({
    set: setup.variant === "saved"
      ? (key, session) => sessions.set(key, session).then(() => sessions.saved())
      : (key, session) => sessions.set(key, session),
    get: setup.variant === "read" ? (key) => sessions.read(key) : (key) => sessions.get(key),
  }),
  /** With `lifeMs`, all entries expire that long after the first was written. */
  async fill({ entries, lifeMs = Infinity }: { entries: number; lifeMs?: number }) {
    const end = performance.now() + lifeMs;
    for (let at = 0; at < entries; at += WRITES_AT_ONCE) {
      const ttl = end - performance.now();
      await Promise.all(
        Array.from({ length: WRITES_AT_ONCE }, (_, i) => sessions.set(`key:${at + i}`, sessionAt(at), { ttl })),
      );
    }
    await channel.flush();
  },
  /** Has a further member join from this process, and leave again. */
  async join(entries: number) {
    const joiner = new Channel({ bind: "127.0.0.1:0", discovery: seeds([channel.view.coordinator.address]) });
    const copy = new ReplicatedMap(joiner, "sessions", { value });
    const [start, startMs] = [performance.now(), processMs()];
    await joiner.connect("bench");
    const spent = { ms: performance.now() - start, cpuMs: processMs() - startMs };
    if (copy.size !== entries) throw new Error(`${copy.size} entries came`);
    await joiner.close();
    return spent;
  },
  /** Resolves once this many have expired. */
  expiry(entries: number) {
    if (sessions.size !== entries) throw new Error(`Only ${sessions.size} entries lived to the end of the filling`);
    (longestTurn ??= watchTurns())();
    let [expired, start] = [0, 0];
    return new Promise((resolve) =>
      sessions.watch(({ cause }) => {
        if (cause !== "expired") return;
        start ||= performance.now();
        if (++expired === entries) resolve({ ms: performance.now() - start, longestMs: longestTurn() });
      })
    );
  },
  size: () => sessions.size,
  clear: () => sessions.clear().then(() => channel.flush()),
  usedMb,
});

/**
 * A member as a program of its own. Its argument is a `Setup`. It takes one command a line on standard input, prints
 * lists of `Line`s, and closes its channel when its input ends. It never calls `exit`.
 */
import { writeSync } from "node:fs";
import process from "node:process";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { Channel, type ChannelOptions, dns, type DnsOptions, multicast, seeds } from "../../../mod.ts";
import { type HistoryEvent, type ProbeOptions, Recorder } from "../../../src/testing/mod.ts";
import type { BlockUser } from "./block_user.ts";

/** A channel's options as JSON. With no way of discovery named, the channel's default is used. */
export interface Setup extends Omit<ChannelOptions, "messages" | "methods" | "discovery" | "logger" | "adapter"> {
  readonly cluster?: string;
  readonly seeds?: readonly string[];
  readonly dns?: readonly [name: string, options?: DnsOptions];
  readonly multicast?: boolean;
  /** Makes the blocks of block_user.ts. */
  readonly blocks?: { readonly journal: string; readonly leaseMs: number };
}

/** One loop of sends. Several can run side by side. */
export interface Load {
  /** The loop ends by itself after this many. */
  readonly count: number;
  readonly delivery?: ProbeOptions["delivery"];
  /** Payload sizes, taken in turn. */
  readonly sizes?: readonly number[];
  /** Sends each message to one member, taken in turn. */
  readonly unicast?: boolean;
  /** How many sends are awaited together. */
  readonly burst?: number;
  /** The pause after each burst. Without one, only flow control holds the loop back. */
  readonly pauseMs?: number;
}

export type Commands = typeof commands;

export type Line =
  | HistoryEvent
  | { readonly kind: "self"; readonly id: string; readonly name: string; readonly address: string }
  | { readonly kind: "log"; readonly text: string }
  | { readonly kind: "answer"; readonly ticket: number; readonly value?: unknown; readonly error?: string };

const { cluster = "hosts", seeds: addresses, dns: lookup, multicast: lan, blocks, ...options }: Setup = JSON.parse(
  process.argv[2],
);
let unprinted: Line[] = [];

/**
 * A send is printed before the turn in which its frame leaves, and by a write that blocks, so a history that SIGKILL
 * cuts short still holds every message that anybody received.
 */
function print(line: Line): void {
  if (unprinted.push(line) > 1) return;
  queueMicrotask(() => {
    const bytes = new TextEncoder().encode(`${JSON.stringify(unprinted)}\n`);
    unprinted = [];
    for (let at = 0; at < bytes.length;) at += writeSome(bytes.subarray(at));
  });
}

function writeSome(bytes: Uint8Array): number {
  try {
    return writeSync(1, bytes);
  } catch (error) {
    // Node makes its standard output non-blocking.
    if ((error as { code?: string }).code !== "EAGAIN") throw error;
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
    return 0;
  }
}

const discovery = [addresses && seeds(addresses), lookup && dns(...lookup), lan && multicast()].filter((it) => !!it);
const log = (text: string) => print({ kind: "log", text });
const channel = new Channel({
  ...options,
  ...discovery.length > 0 ? { discovery } : {},
  messages: Recorder.messages,
  logger: { warn: log, error: log },
});
let introduced = false;
const recorder = new Recorder(channel, {
  trace(event, member) {
    if (!introduced) print({ kind: "self", id: member.id, name: member.name, address: channel.self.address });
    introduced = true;
    print(event);
    // The parent keeps the history, so that this heap is the channel's alone. The recorder reads errors back.
    if (event.kind !== "error") member.events.pop();
  },
});
channel.watch("error", (error) => log(`${error.code}: ${error.message}`));

const user: BlockUser | undefined = blocks &&
  new (await import("./block_user.ts")).BlockUser(channel, options.name!, blocks.journal, blocks.leaseMs);

const loops: Promise<void>[] = [];
let resting = false;

async function runLoad({ count, delivery, sizes = [100], unicast, burst = 1, pauseMs }: Load): Promise<void> {
  for (let n = 0; n < count && !resting && channel.status === "connected";) {
    const { members } = channel.view;
    await Promise.all(Array.from({ length: Math.min(burst, count - n) }, () => {
      const to = unicast ? [members[n % members.length]] : undefined;
      return recorder.send({ delivery, to, bytes: sizes[n++ % sizes.length] });
    }));
    if (pauseMs) await sleep(pauseMs);
  }
}

const commands = {
  ready() {},

  connect: () => channel.connect(cluster),

  /** Starts loops, which run until their counts are sent or `rest` is called. */
  load(...loads: Load[]): void {
    resting = false;
    loops.push(...loads.map(runLoad));
  },

  /** Starts loops over the blocks, which run for that many rounds or until `rest` is called. */
  useBlocks(rounds: number, pauseMs: number): void {
    resting = false;
    loops.push(...user!.deeds.map(async (deed) => {
      for (let n = 0; n < rounds && !resting; n++) await deed().then(() => sleep(pauseMs));
    }));
  },

  /** Uses each block once, where nothing stands in the way. */
  async tryBlocks(): Promise<void> {
    for (const deed of user!.deeds) if (!await deed()) throw new Error(user!.lastFailure);
  },

  copies: () => user!.copies(),

  async rest(): Promise<void> {
    resting = true;
    await Promise.all(loops.splice(0));
  },

  /** Resolves when nothing is under way here, or when `limitMs` has passed: the checkers then say what is left. */
  async drain(limitMs: number) {
    const endsAt = performance.now() + limitMs;
    while (!recorder.isIdle() && performance.now() < endsAt) await sleep(10);
    const { fate, queues, peaks } = recorder.members[0];
    return { fate, queues, peaks };
  },

  stats: () => channel.stats(),

  describe: () => channel.describe(),

  cpu() {
    const { user, system } = process.cpuUsage();
    return { usedMs: (user + system) / 1000, atMs: performance.now() };
  },

  /** The bytes in use after a full collection, buffers included. V8 needs `--expose-gc`. */
  async heap(): Promise<number> {
    const { Bun, gc } = globalThis as { Bun?: { gc(now: boolean): void }; gc?: () => void };
    // A buffer is freed some time after the collection that finds it dead.
    for (let pass = 0; pass < 3; pass++) {
      if (Bun) Bun.gc(true);
      else gc!();
      await sleep(10);
    }
    const { heapUsed, external } = process.memoryUsage();
    // Bun counts buffers in its heap.
    return Bun ? heapUsed : heapUsed + external;
  },

  async close() {
    resting = true;
    await channel.close();
    return recorder.members[0]?.fate;
  },
};

createInterface({ input: process.stdin }).on("close", commands.close).on("line", async (line) => {
  const [ticket, name, ...args] = JSON.parse(line);
  try {
    const command = commands[name as keyof Commands] as (...args: unknown[]) => unknown;
    print({ kind: "answer", ticket, value: await command(...args) });
  } catch (error) {
    print({ kind: "answer", ticket, error: `${(error as { code?: string }).code}: ${(error as Error).stack}` });
  }
});

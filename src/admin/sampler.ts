import type { Stats } from "../channel/api/stats.ts";
import type { Monitored } from "./status.ts";

const INTERVAL_MS = 1000;
const MOST_SAMPLES = 300;

/** One second of traffic: rates for each second, and what the queues held at its end. */
export interface Sample {
  /** Counts up from 1. */
  readonly seq: number;
  /** Milliseconds since 1970. */
  readonly time: number;
  readonly sentMessages: number;
  readonly receivedMessages: number;
  readonly sentBytes: number;
  readonly receivedBytes: number;
  readonly windowBytes: number;
  readonly waitingBytes: number;
  readonly unconsumedBytes: number;
}

/** Keeps the last five minutes of a channel's figures. Its timer runs only while the channel is connected. */
export class Sampler {
  readonly samples: Sample[] = [];
  /** By reason, when something was last thrown away. */
  readonly droppedAtMs: Map<string, number> = new Map();
  readonly #channel: Monitored;
  #cancel: (() => void) | undefined;

  constructor(channel: Monitored) {
    this.#channel = channel;
    let before = channel.stats();
    const start = () => this.#schedule(before);
    channel.watch("connected", start);
    channel.watch("disconnected", () => {
      this.#cancel?.();
      before = channel.stats();
    });
    if (channel.status === "connected") start();
  }

  #schedule(before: Stats): void {
    const { clock } = this.#channel;
    const startMs = clock.now();
    this.#cancel?.();
    this.#cancel = clock.after(INTERVAL_MS, () => {
      const after = this.#channel.stats();
      this.#add(before, after, clock.now(), (clock.now() - startMs) / 1000);
      this.#schedule(after);
    });
  }

  #add(before: Stats, after: Stats, nowMs: number, seconds: number): void {
    const rise = (read: (stats: Stats) => number) =>
      // A counter that fell was reset.
      read(after) < read(before) ? read(after) : read(after) - read(before);
    const rate = (read: (stats: Stats) => number) => Math.round(10 * rise(read) / seconds) / 10;
    for (const reason of Object.keys(after.drops)) {
      if (rise(({ drops }) => drops[reason] ?? 0) > 0) this.droppedAtMs.set(reason, nowMs);
    }
    const { windowBytes, waitingBytes, unconsumedBytes } = after.queues;
    this.samples.push({
      seq: (this.samples.at(-1)?.seq ?? 0) + 1,
      time: Date.now(),
      sentMessages: rate(({ sent }) => sent.messages),
      receivedMessages: rate(({ received }) => received.messages),
      sentBytes: rate(({ sent }) => sent.bytes),
      receivedBytes: rate(({ received }) => received.bytes),
      windowBytes,
      waitingBytes,
      unconsumedBytes,
    });
    if (this.samples.length > MOST_SAMPLES) this.samples.shift();
  }
}

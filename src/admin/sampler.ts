/**
 * Keeps the last five minutes of a channel's figures, and tells lasting trouble from a moment's. Its timer runs only
 * while the channel is connected.
 */
import type { Stats } from "../api/stats.ts";
import type { FlowReport } from "./flow_reports.ts";
import type { Monitored } from "./status.ts";

const INTERVAL_MS = 1000;
const MOST_SAMPLES = 300;
/** A queue that is full for a moment is ordinary back-pressure. */
const LASTING_SAMPLES = 3;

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

export class Sampler {
  readonly samples: Sample[] = [];
  /** By reason, when something was last thrown away. */
  readonly droppedAtMs: Map<string, number> = new Map();
  /** By site, when messages for it were last given up. */
  readonly undeliveredAtMs: Map<string, number> = new Map();
  readonly #channel: Monitored;
  readonly #sampled: () => void;
  /** The stats behind the last few samples of this connection, each with the members evicted since the one before. */
  #recent: Stats[] = [];
  #cancel: (() => void) | undefined;

  /** Calls `sampled` after each sample. */
  constructor(channel: Monitored, sampled: () => void) {
    this.#channel = channel;
    this.#sampled = sampled;
    let before = channel.stats();
    const start = () => this.#schedule(before);
    channel.watch("connected", start);
    channel.watch("disconnected", () => {
      this.#cancel?.();
      this.#recent = [];
      before = channel.stats();
    });
    if (channel.status === "connected") start();
  }

  /** Whether sends have been waiting for the last few samples. */
  get sendsWait(): boolean {
    return this.#lasts(({ queues }) => queues.waitingBytes > 0);
  }

  get flow(): FlowReport {
    const { windowBytes } = this.#channel.describe().limits;
    const awaited = this.#recent.at(-1)?.waitingFor ?? [];
    // A master lets go of its senders whenever a site has caught up a little, so one sighting is enough.
    const sites = this.#recent.flatMap(({ relay }) => Object.entries(relay?.sites ?? {}));
    return {
      waitingFor: awaited.filter((id) => this.#lasts(({ waitingFor }) => waitingFor.includes(id))),
      behind: this.#lasts(({ queues }) => queues.unconsumedBytes >= windowBytes / 2),
      sites: [...new Set(sites.filter(([, { behind }]) => behind).map(([name]) => name))],
      evicted: this.#recent.flatMap(({ evicted }) => evicted),
    };
  }

  #lasts(test: (stats: Stats) => boolean): boolean {
    return this.#recent.length === LASTING_SAMPLES && this.#recent.every(test);
  }

  #schedule(before: Stats): void {
    const { clock } = this.#channel;
    const startMs = clock.now();
    this.#cancel?.();
    this.#cancel = clock.after(INTERVAL_MS, () => {
      const after = this.#channel.stats();
      this.#add(before, after, clock.now(), (clock.now() - startMs) / 1000);
      this.#schedule(after);
      this.#sampled();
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
    for (const site of Object.keys(after.relay?.sites ?? {})) {
      if (rise(({ relay }) => relay?.sites[site]?.undelivered ?? 0) > 0) this.undeliveredAtMs.set(site, nowMs);
    }
    const evicted = after.evicted.filter((id) => !before.evicted.includes(id));
    this.#recent = [...this.#recent, { ...after, evicted }].slice(-LASTING_SAMPLES);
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

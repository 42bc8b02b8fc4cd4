/** Real members under load, while others among them are killed, stalled, closed and replaced at random. */
import { setTimeout as sleep } from "node:timers/promises";
import { Random } from "../../../src/testing/random.ts";
import { type Runtime, RUNTIMES } from "../../support/runtimes.ts";
import { Group, SECRET } from "./group.ts";
import type { Load } from "./member.ts";
import type { MemberProcess } from "./member_process.ts";

const SUSPECT_MS = 2000;
const FLAGS = { flags: { deno: ["--v8-flags=--expose-gc"], node: ["--expose-gc"] } };
const DRAIN_MS = 20_000;
const HEAP_READINGS = 24;
/** Fewer readings than this cannot tell warm-up from growth. */
const FEWEST_READINGS = 8;
const LEAST_GAP_SECONDS = 4;
/** What a heap may gain from code that is compiled late. */
const HEAP_SLACK_BYTES = 2 * 1024 * 1024;

export interface ChaosOptions {
  readonly seconds: number;
  readonly transport: "tcp" | "udp";
  /** Fixes the choice of faults, but not their timing. */
  readonly seed: number;
  readonly say: (line: string) => void;
}

/** Resolves with what was done. Rejects if a guarantee was broken, the group did not recover, or a heap grew. */
export async function runChaos(options: ChaosOptions): Promise<Record<string, number>> {
  const group = new Group({ transport: options.transport, secret: SECRET, timeouts: { suspect: SUSPECT_MS } });
  try {
    return await new Chaos(group, options).run();
  } finally {
    await group.end();
  }
}

/**
 * The least of the last quarter of some readings, less the least of the second. The first quarter is the warm-up, and
 * the least of several leaves out what is still kept for a peer that has only just gone.
 */
export function growthOf(readings: readonly number[]): number {
  const quarter = Math.floor(readings.length / 4);
  return Math.min(...readings.slice(-quarter)) - Math.min(...readings.slice(quarter, 2 * quarter));
}

class Chaos {
  readonly #group: Group;
  readonly #options: ChaosOptions;
  readonly #random: Random;
  readonly #counts: Record<string, number> = {};
  /** One member for each runtime that is stalled like the rest but never ended, and the readings of its heap. */
  readonly #lasting = new Map<MemberProcess, number[]>();
  #startedAtMs = 0;

  constructor(group: Group, options: ChaosOptions) {
    this.#group = group;
    this.#options = options;
    this.#random = new Random(options.seed);
  }

  async run(): Promise<Record<string, number>> {
    const group = this.#group;
    const members = await group.onLoopback([...RUNTIMES, ...RUNTIMES], FLAGS);
    for (const member of members.slice(RUNTIMES.length)) this.#lasting.set(member, []);
    await group.load(this.#loads());
    this.#startedAtMs = performance.now();
    const { seconds } = this.#options;
    const gapSeconds = Math.max(seconds / HEAP_READINGS, LEAST_GAP_SECONDS);
    for (let readAt = gapSeconds; this.#seconds < seconds;) {
      await this.#disturb();
      if (this.#seconds < readAt) continue;
      await this.#readHeaps();
      readAt += gapSeconds;
    }

    const events = (await group.check()).members.flatMap(({ events }) => events);
    const counts = { ...this.#counts, processes: group.members.length };
    const total = (kind: string) => events.filter((event) => event.kind === kind).length;
    await group.close();
    this.#judgeHeaps();
    return { ...counts, "views installed": total("view"), sends: total("send"), deliveries: total("deliver") };
  }

  get #seconds(): number {
    return (performance.now() - this.#startedAtMs) / 1000;
  }

  /** One or two faults, and the recovery from them. */
  async #disturb(): Promise<void> {
    // A second fault often lands in the view change for the first.
    const victims = new Set([this.#chooseVictim(), ...this.#random.chance(0.4) ? [this.#chooseVictim()] : []]);
    const gapMs = this.#random.pick([0, 5, 50, SUSPECT_MS]);
    const faults = [...victims].map((victim) => this.#chooseFault(victim));
    await Promise.all(faults.map((fault, i) => sleep(i * gapMs).then(fault)));
    await this.#group.agree();
    await this.#group.exchange();
  }

  #chooseVictim(): MemberProcess {
    const { running } = this.#group;
    const coordinator = running.find(({ id, view }) => id === view!.members[0])!;
    const anyone = this.#random.pick(running);
    return this.#random.chance(0.35) ? coordinator : anyone;
  }

  #chooseFault(victim: MemberProcess): () => Promise<void> {
    const stall = async (ms: number) => {
      victim.stall();
      await sleep(ms);
      victim.resume();
    };
    const stallMs = SUSPECT_MS * this.#random.next();
    const runtime = this.#random.pick(RUNTIMES);
    const bind = this.#random.pick([victim.address, "127.0.0.1:0"]);
    const replace = () => this.#replace(runtime, bind);
    const stalls = { "short stalls": () => stall(stallMs), "long stalls": () => stall(SUSPECT_MS + stallMs) };
    const faults = this.#lasting.has(victim) ? stalls : {
      ...stalls,
      "kills": () => victim.kill().then(replace),
      "kills after a stall": () => (victim.stall(), sleep(2 * stallMs).then(() => victim.kill()).then(replace)),
      "closes": () => victim.close().then(() => victim.ended).then(replace),
    };
    const names = Object.keys(faults) as (keyof typeof stalls)[];
    const name = this.#random.pick(this.#lasting.has(victim) ? names : [...names, "kills", "kills"] as typeof names);
    return () => {
      const leads = victim.view!.members[0] === victim.id;
      for (const count of ["faults", name, ...leads ? [`${name} of a coordinator`] : []]) {
        this.#counts[count] = (this.#counts[count] ?? 0) + 1;
      }
      this.#options.say(`${this.#seconds.toFixed(1).padStart(7)} s  ${name}: ${victim.name}`);
      return faults[name]();
    };
  }

  async #replace(runtime: Runtime, bind: string): Promise<void> {
    const seeds = [...this.#lasting.keys()].map(({ address }) => address);
    const member = await this.#group.start(runtime, { bind, seeds }, FLAGS);
    await member.ask("load", ...this.#loads());
  }

  /** The load rests meanwhile, or messages in flight would outweigh a slow leak. */
  async #readHeaps(): Promise<void> {
    const { running } = this.#group;
    await Promise.all(running.map((member) => member.ask("rest")));
    await Promise.all(running.map((member) => member.ask("drain", DRAIN_MS)));
    await Promise.all([...this.#lasting].map(async ([member, readings]) => readings.push(await member.ask("heap"))));
    await this.#group.load(this.#loads());
  }

  #judgeHeaps(): void {
    const mib = (bytes: number) => (bytes / 1024 / 1024).toFixed(1);
    for (const [{ name }, readings] of this.#lasting) {
      this.#options.say(`Heap of ${name} in MiB: ${readings.map(mib).join(" ")}`);
    }
    if ([...this.#lasting.values()][0].length < FEWEST_READINGS) {
      return this.#options.say(`The heaps are not judged: that takes ${FEWEST_READINGS} readings, so run for longer`);
    }
    const grown = [...this.#lasting].filter(([, readings]) => growthOf(readings) > HEAP_SLACK_BYTES);
    if (grown.length > 0) throw new Error(`The heap of ${grown.map(([{ name }]) => name).join(" and ")} grew`);
    this.#options.say(
      `The heaps are flat: they changed by ${[...this.#lasting.values()].map(growthOf).map(mib).join(", ")} MiB`,
    );
  }

  /** About 130 messages a second from each member. The parent keeps every event, so the rate is bounded by its memory. */
  #loads(): Load[] {
    const loops = [
      { burst: 5, pauseMs: 100, sizes: [16, 100, 300, 2000] },
      { burst: 4, pauseMs: 100, delivery: "total", sizes: [16, 700] },
      { burst: 2, pauseMs: 100, delivery: "unordered" },
      { burst: 2, pauseMs: 100, unicast: true },
      { burst: 1, pauseMs: 1000, sizes: [200_000] },
    ] as const;
    // The last fault and the recovery from it run past the end.
    const limitMs = (this.#options.seconds + 120) * 1000;
    return loops.map((loop) => ({ ...loop, count: Math.ceil(loop.burst * limitMs / loop.pauseMs) }));
  }
}

/** Real members under load, while others among them are killed, stalled, cut off, closed and replaced at random. */
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { Random } from "../../../src/testing/random.ts";
import { type Runtime, RUNTIMES } from "../../support/runtimes.ts";
import { append, read } from "../release/journal.ts";
import { checkBlocks } from "./block_checks.ts";
import { KEYS } from "./block_user.ts";
import { Footprint } from "./footprint.ts";
import { Group, SECRET } from "./group.ts";
import { type Host, Lan } from "./lan.ts";
import type { Load } from "./member.ts";
import type { MemberProcess } from "./member_process.ts";

const SUSPECT_MS = 2000;
const LEASE_MS = 2 * SUSPECT_MS;
/** A majority of six. At most two are struck at once, so each primary view has a member that remembers. */
const QUORUM = 4;
const DRAIN_MS = 20_000;
const RESTS = 24;
const LEAST_GAP_SECONDS = 4;
/** A shorter run has too few rests to judge what the members take from the machine. */
export const JUDGED_SECONDS = 120;
const WARM_UP_MS = 10_000;
/** A connection that has carried nothing is closed after half a minute. */
const LINGER_MS = 35_000;

export interface ChaosOptions {
  readonly seconds: number;
  readonly transport: "tcp" | "udp";
  /** Gives each process a host of its own, which takes root. Otherwise all are on loopback, and no network fails. */
  readonly hosts: boolean;
  /** Messages a second from each member. The parent keeps every event, so this is bounded by its memory. */
  readonly rate: number;
  /** Fixes the choice of faults, but not their timing. */
  readonly seed: number;
  readonly say: (line: string) => void;
}

/** Resolves with what was done. Rejects if a guarantee was broken, the group did not recover, or a member grew. */
export async function runChaos(options: ChaosOptions): Promise<Record<string, number>> {
  const folder = mkdtempSync(join(tmpdir(), "muster-chaos-"));
  const journal = join(folder, "journal");
  const group = new Group({
    transport: options.transport,
    secret: SECRET,
    quorum: QUORUM,
    timeouts: { suspect: SUSPECT_MS },
    blocks: { journal, leaseMs: LEASE_MS },
  });
  const lan = options.hosts ? new Lan() : undefined;
  try {
    return await new Chaos(group, lan, journal, options).run();
  } finally {
    await group.end();
    await lan?.end();
    rmSync(folder, { recursive: true });
  }
}

class Chaos {
  readonly #group: Group;
  readonly #lan: Lan | undefined;
  readonly #journal: string;
  readonly #options: ChaosOptions;
  readonly #random: Random;
  readonly #counts: Record<string, number> = {};
  readonly #hosts = new Map<MemberProcess, Host>();
  /** One member for each runtime that is disturbed like the rest, but never ended. */
  readonly #lasting = new Map<MemberProcess, Footprint>();
  #startedAtMs = 0;

  constructor(group: Group, lan: Lan | undefined, journal: string, options: ChaosOptions) {
    this.#group = group;
    this.#lan = lan;
    this.#journal = journal;
    this.#options = options;
    this.#random = new Random(options.seed);
  }

  async run(): Promise<Record<string, number>> {
    const group = this.#group;
    const { seconds, say } = this.#options;
    const judged = seconds >= JUDGED_SECONDS;
    const seeds = [(await this.#start(RUNTIMES[0], [])).address];
    await Promise.all(RUNTIMES.slice(1).map((runtime) => this.#start(runtime, seeds)));
    for (const member of await Promise.all(RUNTIMES.map((runtime) => this.#start(runtime, seeds)))) {
      this.#lasting.set(member, new Footprint(member));
    }
    await group.agree();
    if (judged) {
      await this.#load();
      await sleep(WARM_UP_MS);
      await this.#rest();
      await this.#measure("readIdling");
    }

    this.#startedAtMs = performance.now();
    const gapSeconds = Math.max(seconds / RESTS, LEAST_GAP_SECONDS);
    for (let restAt = gapSeconds; this.#seconds < seconds; restAt += gapSeconds) {
      await this.#load();
      do await this.#disturb(); while (this.#seconds < Math.min(restAt, seconds));
      await this.#rest();
      // Messages in flight would outweigh a slow leak.
      if (judged) await this.#measure("readHeap");
    }
    if (judged) await sleep(LINGER_MS).then(() => this.#measure("readIdling"));

    const grown = judged ? [...this.#lasting.values()].flatMap((footprint) => footprint.judge(say)) : [];
    const events = (await group.check()).members.flatMap(({ events }) => events);
    await group.close();
    const entries = read(this.#journal);
    const diverged = group.members.flatMap(({ logs }) => logs).filter((text) => text.startsWith("state-diverged"));
    const faults = [...checkBlocks(entries), ...diverged, ...grown];
    if (faults.length > 0) throw new Error(`${faults.length} faults:\n${faults.slice(0, 20).join("\n")}`);

    for (const { what, code } of entries) if (what === "failure") this.#count(`calls that failed as ${code}`);
    const total = (kind: string) => events.filter((event) => event.kind === kind).length;
    const noted = (kind: string) => entries.filter(({ what }) => what === kind).length;
    return {
      ...this.#counts,
      "processes": group.members.length,
      "views installed": total("view"),
      "sends": total("send"),
      "deliveries": total("deliver"),
      "writes to blocks": noted("return"),
      "holds of the lock": noted("held"),
      "terms of a leader": noted("term"),
    };
  }

  get #seconds(): number {
    return (performance.now() - this.#startedAtMs) / 1000;
  }

  /** One or two faults, and the recovery from them. */
  async #disturb(): Promise<void> {
    const group = this.#group;
    // A second fault often lands in the view change for the first.
    const victims = new Set([this.#chooseVictim(), ...this.#random.chance(0.4) ? [this.#chooseVictim()] : []]);
    const gapMs = this.#random.pick([0, 5, 50, SUSPECT_MS]);
    const faults = [...victims].map((victim) => this.#chooseFault(victim));
    const viewCounts = group.viewCounts;
    const names = await Promise.all(faults.map((fault, i) => sleep(i * gapMs).then(fault)));
    await group.agree();
    await group.exchange();
    // Counted and not judged, since a busy machine can hold a member up for as long.
    if (names.every((name) => name === "forgotten connections")) {
      const kept = isDeepStrictEqual(group.viewCounts, viewCounts);
      this.#count(`forgotten connections alone, which ${kept ? "kept" : "changed"} the view`);
    }
    for (const [member, host] of this.#hosts) {
      if (member.dismissed && this.#hosts.delete(member)) await this.#lan!.remove(host);
    }
  }

  #chooseVictim(): MemberProcess {
    const { running } = this.#group;
    const coordinator = running.find(({ id, view }) => id === view!.members[0]);
    const anyone = this.#random.pick(running);
    return this.#random.chance(0.35) ? coordinator ?? anyone : anyone;
  }

  /** The function that it returns resolves with the fault's name. */
  #chooseFault(victim: MemberProcess): () => Promise<string> {
    const host = this.#hosts.get(victim);
    const spellMs = SUSPECT_MS * this.#random.next();
    const runtime = this.#random.pick(RUNTIMES);
    const port = this.#random.pick([victim.address, "127.0.0.1:0"]);
    const during = async (ms: number, begin: () => unknown, end: () => unknown) => {
      await begin();
      await sleep(ms);
      await end();
    };
    const stall = (ms: number) => during(ms, () => victim.stall(), () => victim.resume());
    const replace = async () => {
      const seeds = [...this.#lasting.keys()].map(({ address }) => address);
      await this.#load([await this.#start(runtime, seeds, port)]);
    };
    const connect = (connected: boolean) => this.#lan!.connect(host!, connected);
    const kill = () => victim.kill().then(replace);

    const faults: [string, () => Promise<unknown>][] = [
      ["short stalls", () => stall(spellMs)],
      ["long stalls", () => stall(SUSPECT_MS + spellMs)],
    ];
    if (host) {
      faults.push([
        "partitions",
        () => during(2 * spellMs + SUSPECT_MS / 2, () => connect(false), () => connect(true)),
      ]);
    }
    if (host && this.#options.transport === "tcp") {
      faults.push(["forgotten connections", () => during(SUSPECT_MS, () => host.forgetConnections(), () => {})]);
    }
    if (!this.#lasting.has(victim)) {
      faults.push(["kills", kill], ["kills", kill], ["kills", kill]);
      faults.push(["kills after a stall", () => during(2 * spellMs, () => victim.stall(), kill)]);
      faults.push(["closes", () => victim.close().then(() => victim.ended).then(replace)]);
      if (host) faults.push(["power cuts", () => during(0, () => connect(false), kill)]);
    }
    const [name, fault] = this.#random.pick(faults);
    return async () => {
      this.#count("faults", name, ...victim.view!.members[0] === victim.id ? [`${name} of a coordinator`] : []);
      this.#options.say(`${this.#seconds.toFixed(1).padStart(7)} s  ${name}: ${victim.name}`);
      await fault();
      return name;
    };
  }

  /** On a new host, or without hosts at `loopback`. */
  async #start(runtime: Runtime, seeds: string[], loopback = "127.0.0.1:0"): Promise<MemberProcess> {
    const host = await this.#lan?.host();
    const flags = { deno: ["--v8-flags=--expose-gc", `--allow-write=${this.#journal}`], node: ["--expose-gc"] };
    const bind = host ? `${host.literal}:7800` : loopback;
    const member = await this.#group.start(runtime, { bind, seeds }, { flags, prefix: host?.prefix });
    if (host) this.#hosts.set(member, host);
    return member;
  }

  async #load(members: readonly MemberProcess[] = this.#group.running): Promise<void> {
    // One burst of each loop makes about 13 messages.
    const { rate } = this.#options;
    const pauseMs = 13_000 / rate;
    const loops = [
      { burst: 5, pauseMs, sizes: [16, 100, 300, 2000] },
      { burst: 4, pauseMs, delivery: "total", sizes: [16, 700] },
      { burst: 2, pauseMs, delivery: "unordered" },
      { burst: 2, pauseMs, unicast: true },
      { burst: 1, pauseMs: 10 * pauseMs, sizes: [1500 * rate] },
    ] as const;
    // The last fault and the recovery from it run past the end.
    const rounds = (pauseMs: number) => Math.ceil((this.#options.seconds + 120) * 1000 / pauseMs);
    await this.#group.load(loops.map((loop): Load => ({ ...loop, count: loop.burst * rounds(loop.pauseMs) })), members);
    await Promise.all(members.map((member) => member.ask("useBlocks", rounds(pauseMs), pauseMs)));
  }

  /** Stops the load, and waits until all copies of the blocks are alike. Their values then count as a read. */
  async #rest(): Promise<void> {
    const { running } = this.#group;
    await Promise.all(running.map((member) => member.ask("rest")));
    await this.#group.agree();
    await Promise.all(running.map((member) => member.ask("tryBlocks")));
    await Promise.all(running.map((member) => member.ask("drain", DRAIN_MS)));
    const names = running.map(({ name }) => name).sort();
    for (const deadline = performance.now() + DRAIN_MS;; await sleep(50)) {
      const copies = await Promise.all(running.map((member) => member.ask("copies")));
      const [{ values, presence, leader }] = copies;
      const alike = copies.every((copy) => isDeepStrictEqual(copy, copies[0]));
      if (alike && isDeepStrictEqual(presence, names) && names.includes(leader!)) {
        for (const key of ["counter", ...KEYS]) {
          append(this.#journal, { what: "read", call: { key }, result: (values as Record<string, unknown>)[key] });
        }
        return append(this.#journal, { what: "rest" });
      }
      if (performance.now() < deadline) continue;
      const shown = copies.map((copy, i) => `${running[i].name}: ${JSON.stringify(copy)}`).join("\n");
      throw new Error(`The copies differ, or lack a leader or a member's presence:\n${shown}\n${this.#group}`);
    }
  }

  async #measure(what: "readHeap" | "readIdling"): Promise<void> {
    await Promise.all([...this.#lasting.values()].map((footprint) => footprint[what]()));
  }

  #count(...names: string[]): void {
    for (const name of names) this.#counts[name] = (this.#counts[name] ?? 0) + 1;
  }
}

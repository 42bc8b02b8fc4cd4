/** The members of one run, their storage, and the faults that strike both. */
import { type Host, type Random, SimulatedStorage, Simulator } from "../../../src/testing/mod.ts";
import type { Storage } from "../../../src/storage/storage.ts";
import { type BlockName, BLOCKS, Ledger } from "./ledger.ts";
import { Member, TIMEOUTS } from "./member.ts";

const STORAGE_FAULTS = ["errors", "lost", "late", "repeated", "torn"] as const;
const GROUP_FAULTS = ["split", "crash", "leave", "stall", "reconnect", "depose", "outage"] as const;

function planOf(random: Random) {
  const size = random.pick([1, 2, 2, 2, 3, 3, 3, 3, 3, 4]);
  const quorum = size === 1
    ? undefined
    : random.pick([undefined, undefined, (size >> 1) + 1, (size >> 1) + 1, "majority" as const]);
  const some = <T>(all: readonly T[], chance: number) => all.filter(() => random.chance(chance));
  return {
    size,
    quorum,
    /** Faults overlap, so that a quorum may lose all that hold a write. */
    reckless: random.chance(quorum ? 0.2 : 0.7),
    transport: random.pick(["tcp", "tcp", "udp"] as const),
    saveWithin: random.pick([4, 40, 200, 600_000]),
    /** The chance that a write is followed by `saved`. */
    saving: random.pick([0.1, 0.4, 1]),
    merge: random.pick(["winner", "winner", "entries"] as const),
    unites: !quorum && random.chance(0.4),
    blocks: [...new Set<BlockName>([random.pick(BLOCKS), ...some(BLOCKS, 0.15)])],
    locks: quorum ? random.pick([undefined, undefined, undefined, "lock", "manager"] as const) : undefined,
    /** Large values make the log compact itself. */
    padding: random.chance(0.05) ? new Uint8Array(150_000) : 0,
    storageFaults: Object.fromEntries(some(STORAGE_FAULTS, 0.4).map((fault) => [fault, random.pick([0.02, 0.1])])),
    latency: random.pick([[0.5, 1], [0.5, 1], [1, 12]] as const),
    groupFaults: [random.chance(0.3) ? "split" : random.pick(GROUP_FAULTS), ...some(GROUP_FAULTS, 0.3)],
  };
}

export class World {
  readonly sim: Simulator;
  readonly random: Random;
  readonly plan: ReturnType<typeof planOf>;
  readonly storage: SimulatedStorage;
  readonly ledger: Ledger = new Ledger();
  readonly members: Member[] = [];
  readonly tokens: { readonly token: number; readonly life: number }[] = [];
  readonly violations: string[] = [];
  readonly counts: Record<string, number> = {};
  readonly trace: ((line: string) => void) | undefined;
  /** Counts the full stops. */
  life = 0;
  tokenFloor = 0;
  /** Hears of each member whose `connect` has resolved. */
  connected = (_: Member): void => {};
  /** Springs on the next host that changes the storage. */
  /** Those that have begun to close or disconnect. They count as connected until their last save has ended. */
  readonly #stopping = new Set<Member>();
  #trap: ((host: Host) => void) | undefined;

  constructor(seed: number, trace: ((line: string) => void) | undefined) {
    this.sim = new Simulator({ seed });
    this.random = this.sim.random;
    this.plan = planOf(this.random);
    this.storage = new SimulatedStorage(this.sim);
    this.trace = trace;
    this.note(JSON.stringify({ ...this.plan, padding: this.plan.padding !== 0 }));
  }

  note(line: string): void {
    this.trace?.(`${this.sim.now.toFixed(2).padStart(9)} ${line}`);
  }

  count(what: string): void {
    this.counts[what] = (this.counts[what] ?? 0) + 1;
  }

  violate(what: string): void {
    this.note(`VIOLATION ${what}`);
    this.violations.push(what);
  }

  storageFor(host: Host): Storage {
    const view = this.storage.on(host);
    return {
      read: (key, options) => view.read(key, options),
      list: (prefix, options) => view.list(prefix, options),
      delete: (key, revision, options) => view.delete(key, revision, options),
      write: (key, value, revision, options) => {
        const written = view.write(key, value, revision, options);
        const trap = this.#trap;
        this.#trap = undefined;
        this.note(`${host.name} writes ${key}`);
        if (key.includes("snapshot-")) this.count("slices of snapshots");
        if (trap) this.sim.sleep(0).then(() => trap(host));
        return written;
      },
    };
  }

  troubleStorage(): void {
    const { storageFaults, latency } = this.plan;
    this.storage.faults = { ...storageFaults, latency, lateBy: 1500 };
    for (const fault of Object.keys(storageFaults)) this.count(`lives with storage faults: ${fault}`);
  }

  calm(): void {
    this.#trap = undefined;
    this.sim.heal();
    this.storage.faults = {};
    this.storage.down = this.storage.full = false;
    for (const { host } of this.members) if (host.state === "stalled") this.sim.resume(host);
  }

  /** Starts a new process in a slot, and again as a supervisor would if it cannot connect. */
  start(slot: number): void {
    const last = this.members[slot]?.host;
    this.#connect(
      slot,
      this.members[slot] = new Member(this, last ? this.sim.restart(last) : this.sim.host({ name: "abcd"[slot] })),
    );
  }

  reconnect(member: Member): void {
    if (member.channel.status === "open") this.#connect(this.members.indexOf(member), member);
  }

  /** Whether all are in one primary view. */
  get isWhole(): boolean {
    return this.members.every((member) =>
      member.isUp && !this.#stopping.has(member) && member.channel.view.primary &&
      member.channel.view.members.length === this.members.length &&
      member.channel.view.id === this.members[0].channel.view.id
    );
  }

  /** Waits for `condition`, and ends the storage's faults if that takes long: at their rate few starts succeed. */
  async waitOut(condition: () => unknown): Promise<void> {
    const { sim, storage } = this;
    const [{ faults }, calmAt] = [storage, sim.now + 500];
    await sim.until(() => condition() || sim.now >= calmAt);
    storage.faults = {};
    await sim.until(condition);
    storage.faults = faults;
  }

  /** Makes one fault. Unless the run is reckless, it ends before the next begins, so a quorum forgets nothing. */
  async strike(): Promise<void> {
    const { sim, random, plan, members, storage } = this;
    const fault = random.pick(plan.groupFaults);
    const slot = random.integer(0, members.length - 1);
    const member = members[slot];
    const lastsMs = random.pick([20, 150, 450, fault === "split" ? 800 : 450]);
    this.note(`FAULT ${fault} ${member.host.name} ${lastsMs}`);
    this.count(`faults: ${fault}`);
    if (fault === "split") {
      sim.partition(members.filter((it) => it === member || random.chance(0.2)).map(({ host }) => host));
    } else if (fault === "stall") sim.stall(member.host, lastsMs);
    else if (fault === "outage") storage[random.pick(["down", "full"] as const)] = true;
    else if (fault === "depose") this.#trap = (host) => this.#depose(host, lastsMs);
    else if (fault === "crash") this.#crash(slot);
    else if (member.isUp) this.#stop(slot, member, fault === "reconnect");
    await sim.advance(lastsMs);
    if (plan.reckless && random.chance(0.5)) return;
    this.#trap = undefined;
    sim.heal();
    storage.down = storage.full = false;
    if (plan.reckless) return;
    // A split can still end a view after it has healed. If the last voter then left, a majority would wait for good.
    if (fault === "split" && plan.quorum === "majority") await sim.advance(TIMEOUTS.suspect);
    await sim.advance(fault === "reconnect" || fault === "leave" ? Math.max(TIMEOUTS.leave - lastsMs, 0) + 50 : 0);
    await this.waitOut(() => this.isWhole);
    await sim.advance(20);
  }

  #stop(slot: number, member: Member, reconnects: boolean): void {
    this.#stopping.add(member);
    member.channel[reconnects ? "disconnect" : "close"]().then(() => {
      this.#stopping.delete(member);
      if (reconnects) this.reconnect(member);
      else this.#restartIfRunning(slot, member);
    });
  }

  /** A majority that has lost too many voters would wait for an operator. */
  #crash(slot: number): void {
    const { quorum, size } = this.plan;
    const allVote = () => this.members.every(({ channel }) => channel.stats().voters?.length === size);
    if (quorum === "majority" && (size < 3 || !this.isWhole || !allVote())) return;
    this.start(slot);
  }

  #depose(host: Host, lastsMs: number): void {
    const how = this.random.pick(["stall", "split", "crash"] as const);
    const slot = this.members.findIndex((member) => member.host === host);
    if (slot < 0 || host.state !== "running") return;
    this.note(`FAULT ${how} of ${host.name} in mid-write`);
    this.count("writers struck in mid-write");
    if (how === "stall") this.sim.stall(host, lastsMs);
    else if (how === "split") this.sim.partition([host]);
    else this.#crash(slot);
  }

  #restartIfRunning(slot: number, member: Member): void {
    if (this.members[slot] === member && member.host.state === "running") this.start(slot);
  }

  #connect(slot: number, member: Member): void {
    member.note("connects");
    member.channel.connect("soak").then(() => this.connected(member), async (error) => {
      member.note(`cannot connect: ${error.message}`);
      if (["closed", "not-connected"].includes(error.code)) return;
      if (!["storage-failed", "state-failed"].includes(error.code)) this.violate(`connect failed: ${error.stack}`);
      this.count("connects that failed");
      await member.host.sleep(20);
      if (this.members[slot] === member) this.reconnect(member);
    });
  }
}

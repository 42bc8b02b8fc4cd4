/**
 * One seeded run of actors. Members call, save and set alarms while others join and leave, and in most runs also crash,
 * stall, split and all stop, on a storage that may fail. Faults often follow a join or a leave by a few milliseconds, so
 * that they strike a handover.
 */
import { z } from "zod";
import { Actors } from "../../../src/actors/mod.ts";
import { checkLinearizable, type RecordedOperation, SimulatedStorage, Simulator } from "../../../src/testing/mod.ts";
import type { Outcome, RunOptions } from "../../testing/soak/suite.ts";
import { branchOf, type Call, checkActors, type HandlerRun, type Life } from "./checker.ts";

const SUSPECT_MS = 600;
const LEASE_MS = 1500;
const LONGEST_ALARM_MS = 800;
const STEPS = 20;
/** Every call to the first of them saves. */
const KEYS = ["a", "b", "c", "d", "e", "f"];
const methods = {
  append: {
    input: z.object({ id: z.int(), takes: z.number(), saves: z.boolean(), alarm: z.number().optional() }),
    output: z.object({ depth: z.int(), overdue: z.boolean() }),
  },
};
const state = z.object({ head: z.int(), depth: z.int(), wakeAt: z.number().optional() });

interface Node extends Life {
  readonly channel: ReturnType<Simulator["channel"]>;
  readonly host: ReturnType<Simulator["host"]>;
  readonly hosts: boolean;
  actors: Actors<typeof methods, z.infer<typeof state>>;
  phase: "joining" | "active" | "leaving" | "ended";
  /** Until when it may have timers that are overdue. */
  stalledUntil: number;
}

class Run {
  readonly counts: Record<string, number> = {};
  readonly #sim: Simulator;
  readonly #trace: RunOptions["trace"];
  readonly #quorum: 0 | 2 | "majority";
  readonly #faults: "none" | "crashes" | "all";
  readonly #storage: SimulatedStorage | undefined;
  readonly #options: object;
  readonly #idle: number;
  readonly #nodes: Node[] = [];
  readonly #calls: Call[] = [];
  readonly #discards: { key: string; at: number }[] = [];
  readonly #savedKey: RecordedOperation[] = [];
  readonly #violations: string[] = [];
  /** By key: the actor of its last turn, and whether that is under way. */
  readonly #last = new Map<string, { node: Node; signal: AbortSignal; running: boolean }>();
  /** The keys whose actor has been stopped since their last call. An alarm may have started it again. */
  readonly #stopped = new Set<string>();
  readonly #unsettled = new Map<Call, Node>();
  #split = false;
  #splitAt = 0;
  #storageFails = false;
  /** Whether a side of a split without a quorum has ended, so that no merge tells the other what it has stored. */
  #sideEnded = false;
  #era = 0;
  #tick = 0;

  constructor(seed: number, { trace }: RunOptions) {
    const sim = this.#sim = new Simulator({ seed });
    const { random } = sim;
    this.#trace = trace;
    this.#quorum = random.pick([0, 0, 2, "majority", "majority"] as const);
    this.#faults = random.pick(["none", "crashes", "all", "all", "all"] as const);
    this.#storage = random.chance(0.6)
      ? new SimulatedStorage(sim, { latency: [0.5, random.pick([1, 20])] })
      : undefined;
    this.#idle = random.pick([100, 1000, 60_000]);
    const udp = random.chance(0.25);
    sim.configure({ jitter: random.pick([0.3, 3]), ...udp && { duplication: 0.05, reordering: 0.1 } });
    this.#options = {
      quorum: this.#quorum,
      transport: udp ? "udp" : "tcp",
      timeouts: { suspect: SUSPECT_MS, heartbeat: SUSPECT_MS / 2.5, discover: 700, join: 300, leave: 8000, call: 4000 },
    };
    this.#note(
      `faults: ${this.#faults}, storage: ${!!this.#storage}, idle: ${this.#idle}, ${JSON.stringify(this.#options)}`,
    );
  }

  get #oneOwner(): boolean {
    return this.#quorum !== 0 || this.#faults !== "all";
  }

  async play(): Promise<string[]> {
    const [sim, { random }] = [this.#sim, this.#sim];
    await this.#start();
    if (this.#storage && this.#faults !== "none" && random.chance(0.4)) {
      this.#storageFails = true;
      const rate = random.pick([0.01, 0.05]);
      this.#storage.faults = {
        ...this.#storage.faults,
        errors: rate,
        late: rate,
        repeated: rate,
        torn: rate,
        lost: rate / 5,
        lateBy: 2000,
      };
    }
    for (let step = 0; step < STEPS; step++) {
      const dice = random.next();
      if (dice < 0.2) this.#scale();
      for (let calls = random.integer(1, 4); calls > 0; calls--) this.#call();
      await sim.advance(dice < 0.2 ? random.between(0, 25) : random.pick([0, 1, 5, 50, 400]));
      if (this.#faults !== "none" && random.chance(dice < 0.2 ? 0.4 : 0.1)) await this.#fault();
    }
    await this.#calm();
    await this.#judge();
    return this.#violations;
  }

  async #start(): Promise<void> {
    for (let size = this.#quorum === 2 ? 3 : this.#sim.random.integer(2, 4); size > 0; size--) {
      await this.#sim.run(this.#join(size !== 2 || this.#sim.random.chance(0.7)));
    }
    await this.#sim.until(() => this.#isWhole() && this.#active()[0].channel.view.primary);
  }

  #active(): Node[] {
    return this.#nodes.filter(({ phase }) => phase === "active");
  }

  /** Whether all members that have not ended run, in one view that has each of them. */
  #isWhole(): boolean {
    const active = this.#active();
    return !this.#split && this.#nodes.every(({ phase }) => phase !== "joining") &&
      active.every(({ channel: { view }, host }) =>
        host.state === "running" && view.id === active[0].channel.view.id &&
        active.every(({ channel }) => view.has(channel.self))
      );
  }

  async #join(hosts: boolean): Promise<void> {
    const name = `${hosts ? "host" : "caller"}${this.#nodes.length}`;
    const channel = this.#sim.channel({ ...this.#options, name });
    const node = { name, channel, host: this.#sim.hostOf(channel), hosts, phase: "joining", stalledUntil: 0 } as Node;
    this.#note(`${name} joins`);
    this.#nodes.push(node);
    node.actors = this.#actorsAt(node);
    channel.watch(
      "view",
      ({ members, primary }) => this.#note(`${name} sees ${members.map(({ name }) => name)}, ${primary}`),
    );
    channel.watch("discarded", ({ keys }) => {
      this.#note(`${name} discards ${keys}`, "discards");
      for (const key of keys) this.#discards.push({ key, at: ++this.#tick });
      if (this.#faults === "none") this.#violations.push(`${name} discarded ${keys} without a fault`);
    });
    channel.watch("error", ({ code, message }) => {
      this.#note(`${name} raises ${message}`, `errors raised as ${code}`);
      if (this.#faults === "none" || code === "internal" || code === "handler-failed") {
        this.#violations.push(`${name}: ${message}`);
      }
      if (code === "state-failed" || code === "timeout") {
        node.lostAt ??= node.phase === "leaving" ? ++this.#tick : undefined;
      }
    });
    await channel.connect("test");
    if (node.phase === "joining") node.phase = "active";
  }

  #actorsAt(node: Node): Node["actors"] {
    const sim = this.#sim;
    const append = ({ id, takes, saves, alarm }, actor) => {
      const end = this.#begin(node, actor);
      const afterStop = this.#stopped.delete(actor.key);
      const [call, { head, depth, wakeAt }] = [this.#calls[id - 1], actor.state];
      const parent = this.#calls[head - 1]?.runs[0];
      const run: HandlerRun = {
        call,
        life: node,
        token: actor.token,
        parent,
        startedAt: ++this.#tick,
        era: this.#era,
        afterStop,
      };
      call.runs.push(run);
      this.#note(`#${id} of ${actor.key} runs at ${node.name} after #${head}, token ${actor.token}`);
      const write = () => {
        if (alarm !== undefined) actor.alarm(alarm);
        actor.state = { head: id, depth: depth + 1, wakeAt: alarm === undefined ? wakeAt : sim.now + alarm };
      };
      const answer = () => (run.endedAt = ++this.#tick, end(), { depth: depth + 1, overdue: wakeAt < sim.now });
      if (takes === 0 && !saves) return write(), answer();
      return (async () => {
        try {
          if (takes > 0) await node.host.sleep(takes);
          write();
          if (saves) await actor.save();
          if (saves && this.#storage) run.savedAt = ++this.#tick;
          return answer();
        } finally {
          end();
        }
      })();
    };
    return new Actors(node.channel, "lists", {
      methods,
      state,
      initial: () => ({ head: 0, depth: 0 }),
      ...node.hosts && { handlers: { append } },
      alarm: (actor) => {
        this.#begin(node, actor)();
        const maker = this.#calls[actor.state.head - 1]?.runs[0];
        if (maker) (maker.rungAt ??= []).push(node);
        this.#note(`the alarm of ${actor.key} rings at ${node.name}`, "alarms rung");
        if (!(actor.state.wakeAt! <= sim.now + 0.01)) {
          this.#violations.push(`The alarm of ${actor.key} rang before it was due`);
        }
        actor.state.wakeAt = undefined;
      },
      idle: this.#idle,
      lease: LEASE_MS,
      storage: this.#storage?.on(node.host),
    });
  }

  /** Checks that the key's last owner has stopped. Returns the function that ends the turn. */
  #begin(node: Node, { key, signal }: { key: string; signal: AbortSignal }): () => void {
    const last = this.#last.get(key);
    if (last?.signal.aborted) this.#stopped.add(key);
    const isAwake = last && last.node.host.state === "running" && this.#sim.now > last.node.stalledUntil;
    if (this.#oneOwner && isAwake && !last.signal.aborted && (last.running || last.signal !== signal)) {
      this.#violations.push(`${key} ran at ${node.name} before its actor at ${last.node.name} had been stopped`);
    }
    if (last && last.node !== node) this.#note(undefined, "turns at another member than the last");
    const turn = { node, signal, running: true };
    this.#last.set(key, turn);
    return () => void (turn.running = false);
  }

  #call(key?: string, saves = false): Promise<{ overdue: boolean } | void> | undefined {
    const { random } = this.#sim;
    const callers = this.#nodes.filter(({ phase, host, channel }) =>
      (phase === "active" || (phase === "leaving" && !key && channel.status === "connected")) &&
      host.state === "running"
    );
    if (callers.length === 0) return undefined;
    const node = random.pick(callers);
    const call: Call = {
      id: this.#calls.length + 1,
      key: key ?? random.pick(KEYS),
      runs: [],
      whileLeaving: node.phase === "leaving",
    };
    const input = {
      id: call.id,
      takes: key ? 0 : random.pick([0, 0, 0, 2, 30, 150]),
      saves: saves || call.key === KEYS[0] || random.chance(0.2),
      alarm: !key && random.chance(0.15) ? random.between(0, LONGEST_ALARM_MS) : undefined,
    };
    const operation = { kind: "add", amount: 1, start: ++this.#tick } as const;
    const index = call.key === KEYS[0] ? this.#savedKey.push(operation) - 1 : -1;
    this.#calls.push(call);
    this.#unsettled.set(call, node);
    this.#note(`${node.name} calls ${call.key}: ${JSON.stringify(input)}`);
    return node.actors.call(call.key, "append", input).then((answer) => {
      call.outcome = answer;
      this.#note(`#${call.id} is answered`, "calls answered");
      if (index >= 0) this.#savedKey[index] = { ...operation, result: answer.depth, end: ++this.#tick };
      return answer;
    }, (error) => {
      call.outcome = error;
      this.#note(`#${call.id} fails: ${error.message}`, `calls failed as ${error.code}, ${error.delivered}`);
      if (index >= 0 && error.delivered === "no") delete this.#savedKey[index];
    }).finally(() => this.#unsettled.delete(call));
  }

  /** A member joins only a whole group, so that it founds none and is not what a quorum remembers by. */
  #scale(): void {
    const { random } = this.#sim;
    const [active, present] = [this.#active(), this.#nodes.filter(({ phase }) => phase !== "ended")];
    if (random.chance(0.55)) {
      if (this.#isWhole() && present.length < (this.#quorum === 2 ? 3 : 5)) this.#join(random.chance(0.85));
      return;
    }
    for (const node of random.shuffle(active).slice(0, random.pick([1, 1, 2]))) {
      if (this.#canLose(node) && node.host.state === "running") this.#leave(node);
    }
  }

  #canLose(node: Node): boolean {
    const rest = this.#active().filter((other) => other !== node);
    return rest.length >= (this.#quorum === 2 ? 2 : 1) && rest.some(({ hosts }) => hosts);
  }

  async #leave(node: Node): Promise<void> {
    this.#note(`${node.name} leaves`, "leaves");
    node.phase = "leaving";
    const takers = () => this.#active().some(({ hosts, channel }) => hosts && node.channel.view.has(channel.self));
    const check = () => void (node.channel.view.primary && takers() || (node.lostAt ??= ++this.#tick));
    if (this.#faults !== "none") {
      node.channel.watch("view", check);
      check();
    }
    node.channel.watch("view", () => node.channel.status === "connected" && this.#noteSide(node));
    this.#noteSide(node);
    await node.channel.close();
    node.phase = "ended";
  }

  #noteSide({ channel, hosts }: Node): void {
    if (this.#oneOwner || !this.#storage || !hosts || channel.status !== "connected") return;
    const isApart = (other: Node) => !channel.view.has(other.channel.self) || !other.channel.view.has(channel.self);
    this.#sideEnded ||= this.#active().some(isApart);
  }

  #crash(node: Node): void {
    this.#note(`${node.name} crashes`, "crashes");
    this.#noteSide(node);
    this.#sim[this.#sim.random.pick(["crash", "powerOff"] as const)](node.host);
    node.phase = "ended";
    node.lostAt = ++this.#tick;
  }

  async #fault(): Promise<void> {
    const [sim, { random }] = [this.#sim, this.#sim];
    const present = this.#nodes.filter(({ phase }) => phase !== "ended");
    const node = random.chance(0.4)
      ? present.findLast(({ phase }) => phase !== "active") ?? present.at(-1)!
      : random.pick(present);
    const dice = random.next();
    if (dice < 0.08) return await this.#stopAll();
    if (dice < 0.35 || this.#faults === "crashes") {
      if (this.#canLose(node) && this.#nodes.every((other) => other === node || other.phase !== "joining")) {
        this.#crash(node);
      }
    } else if (this.#split) this.#heal();
    else if (present.some(({ phase }) => phase === "joining")) return;
    else if (dice < 0.6) {
      const ms = random.pick([100, 700, 2500]);
      if (node.host.state !== "running") return;
      this.#note(`${node.name} stalls for ${ms} ms`, "stalls");
      node.stalledUntil = sim.now + ms + 1;
      sim.stall(node.host, ms);
    } else {
      const side = [node, ...present.filter((other) => other !== node && random.chance(0.25))];
      this.#note(`${side.map(({ name }) => name)} are cut off`, "splits");
      this.#split = true;
      sim.partition(side.map(({ host }) => host));
      const tick = this.#splitAt = ++this.#tick;
      sim.sleep(random.pick([300, 1000, 3000])).then(() => this.#splitAt === tick && this.#heal());
    }
  }

  #heal(): void {
    this.#note("the network heals");
    this.#split = false;
    this.#sim.heal();
  }

  async #stopAll(): Promise<void> {
    this.#note("all stop", "full stops");
    const present = this.#nodes.filter(({ phase }) => phase !== "ended");
    const closes = this.#sim.random.chance(0.5);
    for (const node of present) {
      if (!closes || node.phase === "joining") this.#crash(node);
      else if (node.phase === "active") this.#leave(node);
    }
    await this.#sim.until(() => present.every(({ phase }) => phase === "ended"));
    this.#heal();
    if (!this.#storage) this.#era++;
    this.#sideEnded = false;
    await this.#start();
  }

  async #calm(): Promise<void> {
    const sim = this.#sim;
    this.#heal();
    if (this.#storage) this.#storage.faults = {};
    await sim.until(() => this.#nodes.every(({ phase }) => phase === "active" || phase === "ended") && this.#isWhole());
    await sim.until(() => this.#active().every(({ channel }) => channel.view.members.length === this.#active().length));
    if (!this.#active()[0].channel.view.primary) await this.#stopAll();
    await sim.until(() => [...this.#unsettled.values()].every(({ host }) => host.state === "crashed"));
    // No call may wake an actor before its alarm has had the time to. A search or an alarm that has failed takes longer.
    const total = (what: string) => this.#hostCounts().reduce((sum, counts) => sum + counts[what], 0);
    const waitFor = async (done: () => boolean) => {
      for (let waited = 0; waited < 70_000 && !done(); waited += 200) await sim.advance(200);
    };
    await waitFor(() =>
      total("shards") === 256 && this.#hostCounts().every(({ hosts }, _, all) => hosts === all.length)
    );
    await sim.advance(this.#storageFails ? 4500 : 400);
    await waitFor(() => total("alarms") === 0);
  }

  #hostCounts(): Readonly<Record<string, number>>[] {
    return this.#active().filter(({ hosts }) => hosts).map(({ channel }) => channel.stats().scopes!["$actors:lists"]);
  }

  async #judge(): Promise<void> {
    const [sim, violations] = [this.#sim, this.#violations];
    this.#note("calm");
    if (this.#sideEnded) {
      // The manual says so: an actor learns at its next save that it has been replaced, and an alarm at its next start.
      for (const saves of [true, false]) await sim.run(Promise.all(KEYS.map((key) => this.#call(key, saves))));
      await sim.advance(LONGEST_ALARM_MS);
      this.#note(undefined, "runs in which a side ended without a merge");
    }
    for (const [index, answer] of (await sim.run(Promise.all(KEYS.map((key) => this.#call(key))))).entries()) {
      if (!answer) violations.push(`${KEYS[index]} does not answer after the faults have stopped`);
      else if (answer.overdue) violations.push(`The alarm of ${KEYS[index]} has not rung`);
    }
    const shares = this.#hostCounts().map(({ shards }) => shards);
    if (shares.reduce((a, b) => a + b) !== 256 || Math.max(...shares) - Math.min(...shares) > 1) {
      violations.push(`The hosts have ${shares} shards`);
    }
    const [calls, lives, discards] = [this.#calls, this.#nodes, this.#discards];
    violations.push(
      ...checkActors({ calls, lives, discards, oneOwner: this.#oneOwner, clean: this.#faults === "none" }),
    );
    if (this.#oneOwner && (this.#storage || this.#faults === "none")) {
      const result = checkLinearizable(this.#savedKey.filter(Boolean), { initial: 0 });
      if (result.verdict !== "linearizable") violations.push(result.explanation);
    }
    const kept = new Set(calls.slice(-KEYS.length).flatMap(({ runs }) => runs.flatMap(branchOf)));
    this.counts["answered calls that a fault undid"] =
      calls.filter(({ runs, outcome }) => outcome && "depth" in outcome && !kept.has(runs[0])).length;
    const active = this.#active();
    await sim.run(Promise.all(active.map(({ channel }) => channel.close())));
    await sim.advance(50);
    for (const { name, host } of active) {
      if (host.handles > 0) violations.push(`${name} has ${host.handles} handles after its close`);
    }
  }

  #note(text: string | undefined, count?: string): void {
    if (text) this.#trace?.(`${this.#sim.now.toFixed(1).padStart(9)}  ${text}`);
    if (count) this.counts[count] = (this.counts[count] ?? 0) + 1;
  }
}

export async function runSeed(seed: number, options: RunOptions = {}): Promise<Outcome> {
  const run = new Run(seed, options);
  const violations = await run.play().catch((error) => [`The run failed: ${error.stack}`]);
  return { violations, counts: run.counts };
}

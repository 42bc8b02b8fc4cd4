/**
 * One seeded run of topics, in one group or across sites. Members subscribe, unsubscribe and send while others crash,
 * leave, reconnect, join, stall, split and merge. They also do so at the worst moments: as a subscription resolves, as a
 * view arrives, and in the midst of a view change.
 */
import { Buffer } from "node:buffer";
import type { Packet } from "../../../src/testing/mod.ts";
import { chain, mesh, type Node, World } from "../../bridge/world.ts";
import type { Outcome, RunOptions } from "../../testing/soak/suite.ts";
import { checkTopics, covers, type Life, type Sent, type Subscription } from "./checker.ts";

const SUSPECT_MS = 900;
const STEPS = 40;
const TOPICS = ["room/1", "room/2", "room/1/a", "user/ann"];
const KEYS = [...TOPICS, ...TOPICS, "room/*", "room/1/*", "*"];
const SCOPES = ["", "", "", "s"];

interface Actor {
  readonly node: Node;
  readonly endpoints: Record<string, Pick<Node["channel"], "send" | "subscribe" | "on">>;
  readonly subscriptions: Subscription[];
  /** What ends each subscription that is in force, or on its way. */
  readonly ends: Set<() => void>;
  life?: Life;
  /** It has a view, and is not on its way out. */
  active: boolean;
}

class Run {
  readonly counts: Record<string, number> = {};
  readonly #world: World;
  readonly #sites: string[];
  readonly #trace: RunOptions["trace"];
  readonly #actors: Actor[] = [];
  readonly #lives: Life[] = [];
  readonly #sends: Sent[] = [];
  readonly #split = new Set<string>();
  readonly #violations: string[] = [];
  /** Joins and goodbyes that are under way. */
  #changing = 0;
  readonly #unsettled = new Map<object, Actor>();
  /** A stalled member's queues are empty although it has yet to tell of its changes. */
  #stalledUntil = 0;
  #tick = 0;
  #storm = true;
  readonly #maySplit: boolean;

  constructor(seed: number, { trace }: RunOptions) {
    const routes = seed % 4 > 0 ? { lon: {} } : seed % 16 > 0 ? mesh("lon", "nyc") : chain();
    const world = this.#world = new World(routes, seed);
    const { random } = world.sim;
    const udp = random.chance(0.3);
    this.#sites = Object.keys(routes);
    this.#trace = trace;
    this.#maySplit = random.chance(this.#bridged ? 0.2 : 0.7);
    if (udp) world.sim.configure({ loss: random.pick([0, 0.05]), duplication: 0.05, reordering: 0.1 });
    world.web.delay = random.pick([2, 20]);
    world.bridgeOptions = { timeouts: { down: 10_000, hold: 600_000 } };
    world.channelOptions = {
      ...!this.#bridged && { site: undefined },
      transport: udp ? "udp" : "tcp",
      // A leave has time to outlast a stall and an exclusion, so that any error is a fault.
      timeouts: { suspect: SUSPECT_MS, heartbeat: SUSPECT_MS / 4, discover: 500, leave: 10 * SUSPECT_MS },
      limits: { windowBytes: random.pick([1024, 2 ** 20]) },
    };
    this.#note(`${this.#sites}, ${JSON.stringify(world.channelOptions)}`);
  }

  get #bridged(): boolean {
    return this.#sites.length > 1;
  }

  async play(): Promise<string[]> {
    const world = this.#world;
    const { sim, sim: { random } } = world;
    sim.filter((packet) => this.#meddle(packet));
    for (const site of this.#sites) {
      for (let i = 0, size = random.integer(2, 3); i < size; i++) await sim.run(this.#join(site, i < 2));
    }
    if (this.#bridged) world.web.faults = { lostRequest: 0.05, lostResponse: 0.05, repeat: 0.1 };
    for (let step = 0; step < STEPS; step++) {
      const actor = random.pick(this.#actors.filter(({ active }) => active));
      const dice = random.next();
      if (dice < 0.2) this.#fault(actor);
      else if (dice < 0.45) this.#subscribe(actor);
      else if (dice < 0.6) this.#unsubscribe(actor, random.chance(0.4));
      else for (let i = random.integer(1, 4); i > 0; i--) this.#send(actor);
      await sim.advance(random.pick([0, 0.3, 1, 3, 30, 150]));
    }
    this.#note("calm");
    sim.heal();
    world.web.heal();
    await this.#settle();
    this.#storm = false;
    await this.#settle();
    return await this.#judge();
  }

  async #judge(): Promise<string[]> {
    const survivors = this.#actors.filter(({ active }) => active);
    for (const { life } of survivors) life!.survived = true;
    const { violations, owed } = checkTopics(this.#lives, this.#sends, this.#split);
    this.#count("deliveries owed within a group", owed.here);
    this.#count("deliveries owed across sites", owed.abroad);
    this.#checkTables(survivors);
    for (const actor of survivors) this.#unsubscribe(actor, true);
    await this.#settle();
    this.#checkTables(survivors);
    const errors = survivors.flatMap(({ node: { name, errors, lost } }) =>
      [...errors, ...this.#split.size > 0 ? [] : lost].map(({ message }) => `${name}: ${message}`)
    );
    return [...violations, ...this.#violations, ...errors];
  }

  /** Each member knows the topics of those in its group, and nothing more. */
  #checkTables(survivors: readonly Actor[]): void {
    const sizeOf = ({ subscriptions }: Actor) =>
      new Set(subscriptions.filter(({ endedAt }) => endedAt === Infinity).map(({ scope, key }) => scope + key)).size;
    for (const { node: { name, site, channel } } of survivors) {
      const expected = this.#at(site).reduce((sum, actor) => sum + sizeOf(actor), 0);
      const known = channel.stats().topics?.known ?? 0;
      if (known !== expected) this.#violations.push(`${name} knows of ${known} interests, and there are ${expected}`);
    }
  }

  async #settle(): Promise<void> {
    const world = this.#world;
    const isCalm = ({ node }: Actor) =>
      node.channel.view.members.length === this.#at(node.site).length && world.isSettled(node);
    await world.sim.advance(Math.max(this.#stalledUntil - world.sim.now, 0) + 5);
    await world.until(
      () =>
        this.#changing === 0 && [...this.#unsettled.values()].every(({ node }) => !world.nodes.has(node.name)) &&
        this.#actors.every((actor) => !actor.active || isCalm(actor)),
      "the groups to be whole, and every promise settled",
    );
  }

  /** Slows down news of topics, and has members subscribe just after they have reported for a view change. */
  #meddle({ from, bytes }: Packet): { delay: number } | undefined {
    const { sim } = this.#world;
    const text = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    if (!this.#storm) return;
    if (text.includes("ageMs") && sim.random.chance(0.3)) {
      const actor = this.#actors.findLast(({ node }) => sim.hostOf(node.channel).ip === from.host)!;
      sim.sleep(0).then(() => this.#world.nodes.has(actor.node.name) && this.#subscribe(actor));
      this.#count("subscriptions within a view change");
    }
    return text.includes("serial") && sim.random.chance(0.3) ? { delay: sim.random.between(1, 40) } : undefined;
  }

  #subscribe(actor: Actor): void {
    const { random } = this.#world.sim;
    const [scope, key] = [random.pick(SCOPES), random.pick(KEYS)];
    const subscription = { scope, key, madeAt: ++this.#tick, resolvedAt: Infinity, endedAt: Infinity };
    const controller = new AbortController();
    const end = () => {
      subscription.endedAt = Math.min(subscription.endedAt, ++this.#tick);
      actor.ends.delete(end);
      controller.abort();
      this.#note(`${actor.node.name} unsubscribes from ${scope}:${key}`);
    };
    actor.subscriptions.push(subscription);
    actor.ends.add(end);
    this.#note(`${actor.node.name} subscribes to ${scope}:${key}`);
    const resolved = () => {
      subscription.resolvedAt = ++this.#tick;
      this.#note(`${actor.node.name} has subscribed to ${scope}:${key}`);
      const topic = TOPICS.find((topic) => covers(subscription, { scope, topic }));
      for (const other of this.#actors) if (random.chance(0.6)) this.#send(other, scope, topic);
    };
    this.#await(
      actor,
      actor.endpoints[scope].subscribe(key, { signal: controller.signal }).then(resolved, (error) => {
        end();
        if (!["aborted", "closed"].includes(error.code)) throw error;
      }),
    );
  }

  #unsubscribe({ ends }: Actor, all: boolean): void {
    if (ends.size > 0) { for (const end of all ? [...ends] : [this.#world.sim.random.pick([...ends])]) end(); }
  }

  #send(actor: Actor, scope?: string, topic?: string): void {
    const { random } = this.#world.sim;
    if (!actor.active || !this.#storm) return;
    scope ??= random.pick(SCOPES);
    topic ??= random.pick(TOPICS);
    const [total, local] = [random.chance(0.15), random.pick([undefined, undefined, undefined, true, false])];
    const view = actor.node.channel.view.members.map(({ id }) => id);
    const crosses = !(local ?? scope !== "");
    const sent: Sent = { from: actor.life!, at: ++this.#tick, scope, topic, total, crosses, view };
    // A topic alone takes a shorter way than one with any other option.
    const more = { ...local !== undefined && { local }, ...random.chance(0.15) && { ack: "handled" } };
    const options = { topic, ...total && { delivery: "total" }, ...more };
    const data = [this.#sends.push(sent) - 1, new Uint8Array(random.pick([0, 0, 0, 1500]))];
    this.#note(`${actor.node.name} sends #${data[0]} in "${scope}" ${JSON.stringify(options)}`);
    this.#await(
      actor,
      actor.endpoints[scope].send("said", data, options).then((results) => {
        sent.handledBy = results?.filter(({ status }) => status === "ok").map(({ member }) => member.id);
      }, (error) => {
        sent.failed = true;
        if (!["not-connected", "closed"].includes(error.code)) throw error;
      }),
    );
  }

  #fault(actor: Actor): void {
    const world = this.#world;
    const { sim, sim: { random } } = world;
    const { node, node: { site, channel } } = actor;
    const others = this.#at(site).filter((other) => other !== actor);
    // Between sites, a group must stay and keep a gateway. A member that joins as the others die would found a second.
    const spare = this.#bridged ? this.#changing === 0 && others.some(({ node }) => node.relay) : others.length > 0;
    const kind = random.pick([
      "crash",
      "power",
      "leave",
      "reconnect",
      "join",
      "join",
      "stall",
      "reset",
      "split",
      "heal",
    ]);
    if (["crash", "power", "leave", "reconnect"].includes(kind) && spare) {
      actor.active = false;
      if (kind === "power") sim.powerOff(channel);
      if (kind === "leave") this.#during(world.close(node));
      else if (kind === "reconnect") this.#during(channel.disconnect().then(() => channel.connect(site)));
      else world.crash(node);
    } else if (kind === "join" && others.length < (this.#bridged ? 2 : 4)) {
      this.#during(this.#join(site, random.chance(0.6)));
    } else if (kind === "stall") {
      const durationMs = random.between(5, SUSPECT_MS * (this.#maySplit ? 2 : 0.2));
      sim.stall(channel, durationMs);
      this.#stalledUntil = Math.max(this.#stalledUntil, sim.now + durationMs);
    } else if (kind === "reset") sim.reset(channel);
    else if (kind === "split" && this.#maySplit && others.length > 0) {
      if (random.chance(0.2)) sim.block(channel, random.pick(others).node.channel);
      else sim.partition([channel, ...others.filter(() => random.chance(0.3)).map(({ node }) => node.channel)]);
      sim.sleep(random.between(0.5, 2.5) * SUSPECT_MS).then(() => sim.heal());
      this.#during(sim.sleep(SUSPECT_MS * 2.5));
    } else if (kind === "heal") sim.heal();
    else return;
    this.#note(`${kind} ${node.name}`);
    this.#count(kind);
  }

  async #join(site: string, gateway: boolean): Promise<void> {
    const { sim } = this.#world;
    const node = this.#world.add(`${site}${this.#actors.length + 1}${gateway && this.#bridged ? "*" : ""}`);
    const { channel, name } = node;
    const endpoints = { "": channel, s: channel.scope("s") };
    const actor: Actor = { node, endpoints, subscriptions: [], ends: new Set(), active: false };
    const slow = sim.random.chance(0.2);
    this.#actors.push(actor);
    for (const [scope, endpoint] of Object.entries(endpoints)) {
      endpoint.on("said", ({ topic, data: [index] }) => {
        this.#note(`${name} gets #${index}`);
        this.#count("deliveries");
        actor.life!.got.push({ sent: this.#sends[index], at: ++this.#tick, ms: sim.now, scope, topic });
        return slow ? sim.sleep(10) : undefined;
      });
    }
    channel.watch("view", ({ members, left, merged }) => {
      const { id } = channel.self;
      this.#note(`${name} sees ${members.map(({ name }) => name)}`);
      if (actor.life?.id !== id) {
        const { subscriptions } = actor;
        actor.life = { id, name, site, bornAt: ++this.#tick, subscriptions, got: [], losses: [], survived: false };
        actor.active = true;
        this.#lives.push(actor.life);
      }
      for (const { id } of left) actor.life.losses.push({ id, at: ++this.#tick, ms: sim.now });
      if (merged) this.#count("merged views");
      const excluded = left.some(({ id }) => this.#actors.some(({ active, life }) => active && life!.id === id));
      if (merged || excluded) this.#split.add(site);
      for (let i = sim.random.integer(0, 3); i > 0; i--) this.#send(actor);
    });
    if (sim.random.chance(0.4)) this.#subscribe(actor);
    await channel.connect(site);
  }

  #await(actor: Actor, work: Promise<unknown>): void {
    this.#unsettled.set(work, actor);
    work.catch((error) => this.#violations.push(`${actor.node.name}: ${error.stack}`))
      .then(() => this.#unsettled.delete(work));
  }

  #during(change: Promise<void>): void {
    this.#changing++;
    change.catch((error) => this.#violations.push(error.stack)).then(() => this.#changing--);
  }

  #at(site: string): Actor[] {
    return this.#actors.filter(({ node, active }) => active && node.site === site);
  }

  #count(what: string, amount = 1): void {
    this.counts[what] = (this.counts[what] ?? 0) + amount;
  }

  #note(line: string): void {
    this.#trace?.(`${this.#world.sim.now.toFixed(2)} ${line}`);
  }
}

export async function runSeed(seed: number, options: RunOptions = {}): Promise<Outcome> {
  const run = new Run(seed, options);
  return { violations: await run.play().catch((error) => [String(error.stack)]), counts: run.counts };
}

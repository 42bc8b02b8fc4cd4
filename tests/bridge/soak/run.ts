/** One seeded run of three or four sites under faults of the web and of their gateways. */
import type { Outcome, RunOptions } from "../../testing/soak/suite.ts";
import { chain, mesh, type Node, type Routes, spokes, tokenOf, World } from "../world.ts";
import { checkRelay, type Story, type Tag } from "./checker.ts";

const SITES = ["lon", "nyc", "sfo"];
const STORM_MS = 2500;
const SUSPECT_MS = 2000;

const LAYOUTS: Record<string, () => Routes> = {
  mesh: () => mesh(...SITES),
  chain,
  hub: () => spokes(...SITES, "tok"),
  nat() {
    const routes = mesh(...SITES);
    for (const site of ["lon", "nyc"]) routes[site] = { ...routes[site], sfo: { token: tokenOf(site, "sfo") } };
    return routes;
  },
};

interface Actor {
  readonly node: Node;
  readonly sent: (string | undefined)[];
  got: Tag[];
  /** It has its state, and is not on its way out. */
  active: boolean;
}

class Run {
  readonly world: World;
  readonly actors: Actor[] = [];
  readonly split = new Set<string>();
  readonly unacknowledged = new Set<string>();
  readonly counts: Record<string, number> = {};
  readonly tight: boolean;
  readonly #trace: RunOptions["trace"];
  readonly #layout: string;
  #maySplit: boolean;
  /** The site whose master is cut off at the end, while its members stay the same, and that site's quorum. */
  #fenced: { readonly site: string; readonly quorum: number } | undefined;
  #calmAt = 0;
  /** Joins and goodbyes that are under way, by site. */
  readonly #changing = new Map<string, number>();

  constructor(seed: number, { trace }: RunOptions) {
    this.#layout = Object.keys(LAYOUTS)[seed % 4];
    this.#trace = trace;
    const world = this.world = new World(LAYOUTS[this.#layout](), seed);
    const { random } = world.sim;
    this.tight = random.chance(0.25);
    this.#maySplit = random.chance(0.15);
    world.web.delay = random.pick([2, 20, 50]);
    world.web.jitter = random.pick([0, 10, 80]);
    world.channelOptions = {
      transport: random.chance(0.2) ? "udp" : "tcp",
      timeouts: { suspect: SUSPECT_MS, heartbeat: SUSPECT_MS / 3, discover: 2000 },
      limits: { windowBytes: random.pick([2048, 2 ** 21]) },
    };
    world.bridgeOptions = {
      timeouts: { down: 10_000, hold: this.tight ? random.integer(300, 3000) : 600_000 },
      limits: { batchBytes: random.pick([1024, 2 ** 19]), backlogBytes: this.tight ? 4096 : 2 ** 26 },
    };
    this.#note(`${this.#layout}${this.tight ? ", tight" : ""}, ${JSON.stringify(world.channelOptions)}`);
  }

  async play(): Promise<string[]> {
    const { world } = this;
    const { sim, web } = world;
    if (this.#layout === "hub") world.hub();
    const sites = Object.keys(world.routes);
    const large = sim.random.pick(sites);
    if (!this.#maySplit && sim.random.chance(0.2)) this.#fenced = { site: large, quorum: sim.random.pick([0, 2]) };
    for (const site of sites) {
      for (let i = site === large ? 3 : sim.random.integer(1, 2); i > 0; i--) await sim.run(this.#join(site, i < 3));
    }
    web.faults = { lostRequest: sim.random.pick([0, 0.1]), lostResponse: 0.1, repeat: sim.random.pick([0, 0.2]) };
    for (
      this.#calmAt = sim.now + STORM_MS;
      sim.now < this.#calmAt;
      await sim.advance(sim.random.pick([0.3, 3, 30, 300]))
    ) {
      const site = sim.random.chance(0.4) ? large : sim.random.pick(sites);
      if (sim.random.chance(0.3)) this.#fault(site);
      else this.#send(site);
    }
    if (this.#fenced) await this.#cutOffMaster(this.#fenced.site);
    this.#note("calm");
    web.heal();
    sim.heal();
    const isWhole = ({ site, channel }: Node) => channel.view.members.length === this.#at(site).length;
    const isCalm = (node: Node) => !this.#changing.get(node.site) && isWhole(node) && world.isSettled(node);
    await world.until(() => [...world.nodes.values()].every(isCalm), "the sites to be whole and settled", 120_000);
    // What has been acknowledged is at every member, but one that was stalled may not have dispatched it.
    await sim.advance(SUSPECT_MS / 8);
    const errors = this.actors.flatMap(({ node }) => node.errors.map(({ message }) => `${node.name}: ${message}`));
    return [...errors, ...checkRelay(this.actors.map((actor) => this.#storyOf(actor)), this)];
  }

  /** The site's links fail before either side has its own view, and stay down until the sides have merged again. */
  async #cutOffMaster(site: string): Promise<void> {
    const { world } = this;
    const { sim, web } = world;
    await world.until(() => !this.#changing.get(site), "the gateways to stay as they are");
    await sim.advance(SUSPECT_MS / 4);
    const others = Object.keys(world.routes).filter((other) => other !== site);
    const members = this.#at(site).map(({ node }) => node);
    const sizesAre = (test: (size: number) => boolean) =>
      members.every(({ channel }) => test(channel.view.members.length));
    this.#note(`the master of ${site} is cut off, with quorum ${this.#fenced!.quorum}`);
    this.#count("cut-off masters");
    this.split.add(site);
    this.unacknowledged.add(site);
    web.heal();
    sim.partition(members.find(({ channel }) => channel.stats().relay.role === "master")!.channel);
    for (let i = 0; i < 8; i++) {
      this.#send(sim.random.pick(others));
      await sim.advance(sim.random.pick([0.3, 30, 100]));
    }
    for (const other of [...others, "hub"]) web.cut(site, other);
    await world.until(() => sizesAre((size) => size < members.length), "the split");
    sim.heal();
    await world.until(() => sizesAre((size) => size === members.length), "the merge");
  }

  #storyOf({ node, sent, got }: Actor): Story {
    const { name, site, lost } = node;
    const reported = lost.flatMap(({ site, messages }) => messages.map(({ data }) => [site, data[1]] as const));
    this.#count("deliveries", got.length);
    this.#count("reported", reported.length);
    return { name, site, survived: this.world.nodes.has(name), sent, got, reported };
  }

  #send(site: string): void {
    const { random } = this.world.sim;
    const { node: { name, channel }, sent } = random.pick(this.#at(site));
    for (let i = random.integer(1, 4); i > 0; i--) {
      const to = random.chance(0.15) ? random.pick(Object.keys(this.world.routes)) : undefined;
      const options = to ? { to: { site: to } } : { delivery: random.chance(0.2) ? "total" : "fifo" } as const;
      const padding = new Uint8Array(random.pick([0, 0, 0, 1500]));
      this.#trace?.(`${this.world.sim.now.toFixed(2)} ${name} sends #${sent.length} ${JSON.stringify(options)}`);
      channel.send("tag", [name, sent.push(to) - 1, padding], options).catch(() => {});
    }
  }

  #fault(site: string): void {
    const { world } = this;
    const { sim, web } = world;
    const members = this.#at(site);
    const gateways = members.filter(({ node }) => node.relay);
    const victim = sim.random.chance(0.6) ? gateways[0] : sim.random.pick(members);
    const { node } = victim;
    // A member that joins as the others die would found a second group.
    const spare = !this.#changing.get(site) && gateways.some((other) => other !== victim);
    const kind = sim.random.pick([
      "crash",
      "crash",
      "leave",
      "resign",
      "join",
      "join",
      "cut",
      "heal",
      "stall",
      "other",
    ]);
    if (site === this.#fenced?.site && ["crash", "leave", "join"].includes(kind)) return;
    if (kind === "crash" && spare) {
      victim.active = false;
      world.crash(node);
    } else if (kind === "leave" && spare) {
      victim.active = false;
      this.#during(site, world.close(node));
    } else if (kind === "resign" && !node.relay && !this.#changing.get(site)) world.bridge(node);
    else if (kind === "resign" && node.relay && spare) {
      this.#during(site, node.relay!.close().then(() => web.stop(node.name)));
      node.relay = undefined;
    } else if (kind === "join" && members.length < 3 && !this.#changing.get(site)) {
      this.#during(site, this.#join(site, sim.random.chance(0.7)));
    } else if (kind === "cut") {
      web.cut(site, this.#layout === "hub" ? "hub" : sim.random.pick(SITES), sim.random.chance(0.7));
    } else if (kind === "heal") web.heal();
    else if (kind === "stall") sim.stall(node.channel, sim.random.between(10, SUSPECT_MS / 8));
    else if (kind === "other" && this.#maySplit && members.length > 1) {
      this.#maySplit = false;
      this.split.add(site);
      sim.partition(node.channel);
      this.#count("splits");
      // Long enough for each side to elect a master.
      this.#calmAt = sim.now + 2 * SUSPECT_MS;
    } else if (kind === "other" && this.#layout === "hub") world.hub();
    else return;
    this.#note(`${kind} ${node.name}`);
    this.#count(kind);
  }

  async #join(site: string, gateway: boolean): Promise<void> {
    const quorum = site === this.#fenced?.site ? this.#fenced.quorum : 0;
    const node = this.world.add(`${site}${this.actors.length + 1}${gateway ? "*" : ""}`, { quorum });
    const actor: Actor = { node, sent: [], got: [], active: false };
    const { channel, name } = node;
    this.actors.push(actor);
    channel.on("tag", ({ data: [origin, n] }) => {
      this.#trace?.(`${this.world.sim.now.toFixed(2)} ${name} gets ${origin}#${n}`);
      actor.got.push([origin, n]);
    });
    channel.state("got", { get: () => actor.got, set: (got) => actor.got = got });
    channel.watch("view", ({ members }) => this.#note(`${name} sees ${members.map(({ name }) => name)}`));
    await channel.connect(site);
    actor.active = true;
  }

  #during(site: string, change: Promise<void>): void {
    const add = (step: number) => this.#changing.set(site, (this.#changing.get(site) ?? 0) + step);
    add(1);
    change.then(() => add(-1));
  }

  #at(site: string): Actor[] {
    return this.actors.filter(({ node, active }) => active && node.site === site);
  }

  #count(what: string, amount = 1): void {
    this.counts[what] = (this.counts[what] ?? 0) + amount;
  }

  #note(line: string): void {
    this.#trace?.(`${this.world.sim.now.toFixed(2)} ${line}`);
  }
}

export async function runSeed(seed: number, options: RunOptions = {}): Promise<Outcome> {
  const run = new Run(seed, options);
  const violations = await run.play().catch((error) => {
    for (const { name, channel } of run.world.nodes.values()) {
      options.trace?.(`${name} ${JSON.stringify(channel.stats())}`);
    }
    return [String(error.stack)];
  });
  return { violations, counts: { ...run.counts, ...run.world.web.counts } };
}

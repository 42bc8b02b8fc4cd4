/** Simulated sites of real channels and bridges. A member's name is its site's and a digit: `lon1`. */
import type { ChannelOptions, MusterError, UnreachableError } from "../../mod.ts";
import { LINK_LIMITS } from "../../src/bridge/link/context.ts";
import { PacketRouter } from "../../src/bridge/link/router.ts";
import { resolveRoutes } from "../../src/bridge/link/routes.ts";
import { serveLink } from "../../src/bridge/link/serve.ts";
import { bridge, type BridgeOptions, type Relay } from "../../src/bridge/mod.ts";
import type { Channel } from "../../src/channel/channel.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { Web } from "./web.ts";

export type Routes = Record<string, NonNullable<BridgeOptions["sites"]>>;

export interface Node {
  readonly name: string;
  readonly site: string;
  readonly channel: Channel;
  relay?: Relay;
  /** The data of each message of the type "n". */
  readonly got: unknown[];
  /** `site-up` and `site-down`, as `+nyc` and `-nyc`. */
  readonly status: string[];
  readonly lost: UnreachableError[];
  /** `error` and `invalid`. */
  readonly errors: MusterError[];
}

export function tokenOf(a: string, b: string): string {
  return `secret-${[a, b].sort().join("-")}`;
}

/** The link from one site to the load balancer of another. */
export function link(from: string, to: string): { urls: string[]; token: string } {
  return { urls: [`https://${to}.test`], token: tokenOf(from, to) };
}

export function mesh(...sites: string[]): Routes {
  const of = (home: string) => sites.filter((site) => site !== home).map((site) => [site, link(home, site)]);
  return Object.fromEntries(sites.map((home) => [home, Object.fromEntries(of(home))]));
}

/** lon - nyc - sfo. */
export function chain(): Routes {
  return {
    lon: { nyc: link("lon", "nyc"), sfo: { via: "nyc" } },
    nyc: mesh("lon", "nyc", "sfo").nyc,
    sfo: { nyc: link("sfo", "nyc"), lon: { via: "nyc" } },
  };
}

/** Sites that only dial out, to a hub named "hub". */
export function spokes(...sites: string[]): Routes {
  const of = (home: string) => sites.filter((site) => site !== home).map((site) => [site, { via: "hub" }]);
  const hub = (home: string) => ({ ...link(home, "hub"), hub: true });
  return Object.fromEntries(sites.map((home) => [home, { hub: hub(home), ...Object.fromEntries(of(home)) }]));
}

export function count(from: number, to: number): number[] {
  return Array.from({ length: to - from }, (_, i) => from + i);
}

export class World {
  readonly sim: Simulator;
  readonly web: Web;
  /** Those that run. */
  readonly nodes = new Map<string, Node>();
  readonly routes: Routes;
  bridgeOptions: BridgeOptions = {};
  channelOptions: ChannelOptions = {};
  readonly #addresses = new Map<string, string[]>();

  constructor(routes: Routes, seed = 1) {
    this.routes = routes;
    this.sim = new Simulator({ seed });
    this.web = new Web(this.sim);
  }

  /** Starts and connects the members that `names` lists. Those with a star run the bridge. */
  async start(names: string): Promise<Node[]> {
    const nodes = names.split(" ").map((name) => this.add(name));
    for (const { channel, site } of nodes) await this.sim.run(channel.connect(site));
    return nodes;
  }

  /** Like `start`, and waits until every member knows every site to be up. */
  async form(names: string): Promise<Node[]> {
    const nodes = await this.start(names);
    await this.linked();
    return nodes;
  }

  linked(): Promise<void> {
    const isLinked = ({ channel }: Node) => {
      const relay = channel.stats().relay;
      return relay !== undefined && Object.values(relay.sites).every(({ up }) => up);
    };
    return this.until(() => [...this.nodes.values()].every(isLinked), "every site to be up");
  }

  /** Tests a condition that is costly every 20 ms, and not after every event. */
  async until(condition: () => unknown, what = String(condition), limitMs = 60_000): Promise<void> {
    for (const end = this.sim.now + limitMs; !condition(); await this.sim.advance(20)) {
      if (this.sim.now > end) throw new Error(`Waited ${limitMs} virtual ms for ${what}`);
    }
  }

  /** Makes a member that is not connected yet. */
  add(label: string, options: ChannelOptions = {}): Node {
    const name = label.replace("*", "");
    const site = name.replace(/\d+$/, "");
    const host = this.sim.host({ name });
    const addresses = this.#addresses.get(site) ?? [];
    this.#addresses.set(site, addresses);
    addresses.push(`${host.ip}:7800`);
    const discovery = { describe: () => ({ name: "site" }), start: () => ({ find: () => addresses }) };
    const channel = this.sim.channel({ name, site, discovery, ...this.channelOptions, ...options }, host);
    const node: Node = { name, site, channel, got: [], status: [], lost: [], errors: [] };
    channel.on("n", ({ data }) => void node.got.push(data));
    channel.watch("site-up", (site) => node.status.push(`+${site}`));
    channel.watch("site-down", (site) => node.status.push(`-${site}`));
    channel.watch("site-unreachable", (error) => node.lost.push(error));
    for (const kind of ["error", "invalid"] as const) channel.watch(kind, (error) => node.errors.push(error));
    this.nodes.set(name, node);
    if (label.endsWith("*")) this.bridge(node);
    return node;
  }

  bridge(node: Node, options: BridgeOptions = {}): Relay {
    const { name, site, channel } = node;
    const host = this.sim.hostOf(channel);
    const fetch = this.web.fetchOf(site, host);
    node.relay = bridge(channel, { sites: this.routes[site], fetch, ...this.bridgeOptions, ...options });
    this.web.servers.set(name, { name, site, host, serve: node.relay.fetch });
    return node.relay;
  }

  /** Starts the hub of `spokes`, in place of any before it. */
  hub(): void {
    const before = this.web.servers.get("hub1");
    if (before) this.sim.crash(before.host);
    this.web.stop("hub1");
    const host = this.sim.host();
    const routes = resolveRoutes(
      Object.fromEntries(Object.keys(this.routes).map((site) => [site, { token: tokenOf(site, "hub") }])),
    );
    const random = () => this.sim.random.next();
    const fail = (cause) => Promise.reject(cause);
    const context = { clock: host.adapter.clock, random, fetch: this.web.fetchOf("hub", host), report() {}, fail };
    const router = new PacketRouter("hub", routes, context, LINK_LIMITS);
    const serve = (request: Request) =>
      serveLink(request, request.url.endsWith("poll") ? "poll" : "push", routes, LINK_LIMITS.bodyBytes, router);
    this.web.servers.set("hub1", { name: "hub1", site: "hub", host, serve });
  }

  crash({ name, channel }: Node): void {
    this.sim.crash(channel);
    this.web.stop(name);
    this.nodes.delete(name);
  }

  async close(node: Node): Promise<void> {
    this.nodes.delete(node.name);
    await node.channel.close();
    this.web.stop(node.name);
  }

  /** Sends each value as a message of the type "n". */
  send({ channel }: Node, values: readonly unknown[], options?: object): Promise<void> {
    return this.sim.run(async () => {
      for (const value of values) await channel.send("n", value, options);
    });
  }

  /** Waits until nothing waits for any site, and every queue is empty. */
  async settle(): Promise<void> {
    await this.sim.advance(5);
    await this.until(
      () => [...this.nodes.values()].every((node) => this.isSettled(node)),
      "the backlogs and queues to be empty",
    );
  }

  isSettled({ site, channel }: Node): boolean {
    const { relay, queues } = channel.stats();
    // A poll that a candidate has passed to its master is a call, which stays open and holds credit.
    const isPolled = Object.values(this.routes[site] ?? {}).some(({ urls, via }) => !urls && !via);
    const depths = isPolled ? { ...queues, pendingCalls: 0, windowBytes: 0, unconsumedBytes: 0 } : queues;
    return Object.values(relay?.sites ?? {}).every(({ backlogBytes }) => backlogBytes === 0) &&
      Object.values(depths).every((depth) => depth === 0);
  }
}

export function twoSites(): World {
  return new World(mesh("lon", "nyc"));
}

/** The data of all that has been reported to a member as undelivered. */
export function lostData({ lost }: Node): unknown[] {
  return lost.flatMap(({ messages }) => messages.map(({ data }) => data));
}

import type { Ciphers } from "../base/adapter.ts";
import { formatAddress, isAddress, parseAddress } from "../base/address.ts";
import type { ChannelOptions } from "../api/options.ts";
import type { Messages, Methods } from "../api/schema.ts";
import { Channel } from "../channel/channel.ts";
import type { Discovery } from "../discovery/discovery.ts";
import { MusterError, reasonOf } from "../base/errors.ts";
import { startKeeper } from "../features/durability/mod.ts";
import { keeperCode } from "../features/state/keeping.ts";
import { type Host, makeHost } from "./host.ts";
import { Machine, Network, type NetworkConditions, type PacketFilter } from "./network.ts";
import { Program } from "./program.ts";
import { Random } from "./random.ts";
import { TcpSocket } from "./tcp_socket.ts";
import { Timeline } from "./timeline.ts";

const PORT = 7800;

/** How to set up a {@link Simulator}. */
export interface SimulatorOptions {
  /** The same seed and the same program give the same run. Default 1. */
  readonly seed?: number;
  readonly network?: Partial<NetworkConditions>;
  /** The virtual milliseconds after which `run` and `until` give up. Default 120,000. */
  readonly limit?: number;
  /** A real adapter's `ciphers`, without which the `secret` option is unsupported. */
  readonly ciphers?: Ciphers;
}

/** How to set up a {@link Host}. */
export interface HostOptions {
  /** Default `host1`, `host2` and so on. */
  readonly name?: string;
  /** Default `10.0.0.1`, `10.0.0.2` and so on. Hosts with one address share its ports, loopback and partitions. */
  readonly ip?: string;
}

/** How long `run` or `until` may wait. */
export interface WaitOptions {
  /** Virtual milliseconds. Default: the simulator's `limit`. */
  readonly limit?: number;
  /** What is awaited, for the error. */
  readonly what?: string;
}

/** What a fault is aimed at: a host, or a channel from {@link Simulator.channel}, which stands for its host. */
export type Target = Host | Pick<Channel, "connect" | "status">;

/** One target or several. */
export type Side = Target | readonly Target[];

/**
 * Hosts on a virtual network, in virtual time. Time moves only while `run`, `until` or `advance` is awaited, and
 * jumps from one event to the next, so a minute of timeouts takes a few real milliseconds.
 */
export class Simulator {
  /** What replays this run. */
  readonly seed: number;
  /** The run's one source of chance. Use it in place of `Math.random`. */
  readonly random: Random;
  readonly #limitMs: number;
  readonly #ciphers: Ciphers | undefined;
  readonly #timeline = new Timeline();
  readonly #network: Network;
  readonly #programs = new Map<Host, Program>();
  readonly #hosts = new WeakMap<Target, Host>();
  readonly #addresses = new Set<string>();
  readonly #discovery: Discovery = {
    describe: () => ({ name: "simulator" }),
    start: ({ address }) => {
      this.#addresses.add(address);
      return { find: () => [...this.#addresses] };
    },
  };

  /** Makes an empty network at time 0. */
  constructor(options: SimulatorOptions = {}) {
    // An import on demand would take real time, and so a seed would not replay.
    keeperCode.loaded = startKeeper;
    this.seed = options.seed ?? 1;
    this.random = new Random(this.seed);
    this.#limitMs = duration("limit", options.limit ?? 120_000);
    this.#ciphers = options.ciphers;
    this.#network = new Network(this.#timeline, this.random);
    this.#network.configure(options.network ?? {});
  }

  /** Virtual milliseconds since the start. */
  get now(): number {
    return this.#timeline.nowMs;
  }

  /** Starts a host. */
  host(options: HostOptions = {}): Host {
    const { machines, names } = this.#network;
    const ip = options.ip ?? this.#freeIp();
    const machine = machines.get(ip) ?? new Machine(ip);
    machines.set(ip, machine);
    machine.powered = true;
    const program = new Program(this.#network, machine);
    const host = makeHost(program, options.name ?? `host${this.#programs.size + 1}`, this.#ciphers);
    names.set(host.name, [ip]);
    this.#programs.set(host, program);
    this.#hosts.set(host, host);
    return host;
  }

  /**
   * Makes a channel on `host`, or on a new host. Unless the options say otherwise, it binds port 7800 there and
   * discovers the simulator's other channels.
   */
  channel<const M extends Messages = Messages, const C extends Methods = Methods>(
    options: Omit<ChannelOptions<M, C>, "adapter"> = {},
    host: Host = this.host({ name: options.name }),
  ): Channel<M, C> {
    const { adapter, ip, name } = this.hostOf(host);
    const { bind = formatAddress({ host: ip, port: PORT }), advertise = bind } = options;
    const channel = new Channel<M, C>({ name, insecure: true, discovery: this.#discovery, ...options, bind, adapter });
    // Where the options name a wildcard, an interface or a range, the address is known only once discovery starts.
    if (isAddress(advertise) && this.#network.lookup(parseAddress(advertise).host).length > 0) {
      this.#addresses.add(advertise);
    }
    this.#hosts.set(channel, host);
    return channel;
  }

  /** The host that a channel runs on. */
  hostOf(target: Target): Host {
    const host = this.#hosts.get(target);
    if (!host) throw new TypeError("The target is not a host or channel of this simulator");
    return host;
  }

  /** Kills the target if it still runs, and starts a host with its name and address, for a new channel. */
  restart(target: Target): Host {
    const { name, ip } = this.hostOf(target);
    this.crash(target);
    return this.host({ name, ip });
  }

  /** Advances time until `work` settles, and passes on its outcome. */
  async run<T>(work: PromiseLike<T> | (() => PromiseLike<T>), options: WaitOptions = {}): Promise<T> {
    const promise = Promise.resolve(typeof work === "function" ? work() : work);
    let settled = false;
    const settle = () => settled = true;
    promise.then(settle, settle);
    await this.until(() => settled, { what: "a promise to settle", ...options });
    return promise;
  }

  /** Advances time until `condition` holds. It is tested after every event. */
  async until(condition: () => unknown, options: WaitOptions = {}): Promise<void> {
    if (typeof condition !== "function") throw new TypeError("until takes a function: give a promise to run");
    const limitMs = duration("limit", options.limit ?? this.#limitMs);
    if (await this.#wait(() => Boolean(condition()), limitMs)) return;
    throw new MusterError(
      "timeout",
      `Waited ${limitMs} virtual ms for ${options.what ?? String(condition)} (seed ${this.seed})`,
    );
  }

  /** Advances time by `ms`. */
  async advance(ms: number): Promise<void> {
    await this.#wait(() => false, duration("ms", ms));
  }

  /** Resolves once time has advanced by `ms`, without advancing it: for handlers and background tasks. */
  async sleep(ms: number): Promise<void> {
    await new Promise<void>((resolve) => this.#timeline.after(duration("ms", ms), resolve));
  }

  /** Changes some of the network's conditions from now on. */
  configure(conditions: Partial<NetworkConditions>): void {
    this.#network.configure(conditions);
  }

  /** Sets the addresses that `name` resolves to. */
  resolve(name: string, ips: readonly string[]): void {
    this.#network.names.set(name, [...ips]);
  }

  /** Shows every packet to `filter`, which may drop, delay or alter it. Returns the function that removes it. */
  filter(filter: PacketFilter): () => void {
    this.#network.filters.add(filter);
    return () => void this.#network.filters.delete(filter);
  }

  /** Cuts every link between the sides, in both directions. A single side is cut off from all other hosts. */
  partition(...sides: readonly Side[]): void {
    const groups = sides.map((side) => this.#machines(side));
    if (groups.length === 1) groups.push([...this.#network.machines.values()].filter((m) => !groups[0].includes(m)));
    for (const from of groups) for (const to of groups) if (from !== to) cut(from, to);
  }

  /** Loses what `from` sends to `to`, and leaves the other direction alone. */
  block(from: Side, to: Side): void {
    cut(this.#machines(from), this.#machines(to));
  }

  /** Ends every `partition` and `block`. */
  heal(): void {
    for (const machine of this.#network.machines.values()) machine.cutOff.clear();
  }

  /** Kills a host, as SIGKILL does: its TCP peers see a close, and then refusals. */
  crash(target: Target): void {
    this.#program(target).crash();
  }

  /** Kills every host at the target's address without a sound. The address stays silent until it is restarted. */
  powerOff(target: Target): void {
    const { machine } = this.#program(target);
    machine.powered = false;
    for (const program of this.#programs.values()) if (program.machine === machine) program.crash();
  }

  /** Holds a host's timers and input, as SIGSTOP does, for `ms` or until `resume`. */
  stall(target: Target, ms?: number): void {
    const program = this.#program(target);
    if (ms !== undefined) this.#timeline.after(duration("ms", ms), () => program.resume());
    program.stall();
  }

  /** Ends a stall. */
  resume(target: Target): void {
    this.#program(target).resume();
  }

  /** Resets the TCP connections of `target`, or only those with `peer`. What was on the way is lost. */
  reset(target: Target, peer?: Target): void {
    for (const socket of this.#sockets(target, peer)) socket.reset();
  }

  /** Makes a firewall forget the TCP connections of `target`, or only those with `peer`. They fall silent. New ones work. */
  forget(target: Target, peer?: Target): void {
    for (const socket of this.#sockets(target, peer)) socket.forget();
  }

  /**
   * Puts a proxy before the TCP ports at the target's address, as a service mesh does. While it is `"up"`, a port where
   * nothing listens accepts and then closes. Taking it `"down"` resets the connections that came in through it, and
   * then every port refuses.
   */
  proxy(target: Target, state: "up" | "down"): void {
    const { machine } = this.#program(target);
    machine.proxy = state;
    if (state === "down") { for (const socket of this.#sockets(target)) if (socket.accepted) socket.reset(); }
  }

  #sockets(target: Target, peer?: Target): TcpSocket[] {
    const other = peer && this.#program(peer);
    const sockets = [...this.#program(target).resources].filter((resource) => resource instanceof TcpSocket);
    return sockets.filter((socket) => !other || socket.peer.program === other);
  }

  async #wait(done: () => boolean, limitMs: number): Promise<boolean> {
    try {
      return await this.#timeline.wait(done, limitMs);
    } catch (cause) {
      const where = `${this.now.toFixed(2)} virtual ms (seed ${this.seed})`;
      throw new MusterError("internal", `Uncaught at ${where}: ${reasonOf(cause)}`, { cause });
    }
  }

  #freeIp(): string {
    for (let n = this.#network.machines.size + 1;; n++) {
      const ip = `10.0.${n >> 8}.${n & 255}`;
      if (!this.#network.machines.has(ip)) return ip;
    }
  }

  #program(target: Target): Program {
    return this.#programs.get(this.hostOf(target))!;
  }

  #machines(side: Side): Machine[] {
    return [side].flat().map((target) => this.#program(target).machine);
  }
}

function cut(senders: readonly Machine[], receivers: readonly Machine[]): void {
  for (const from of senders) for (const to of receivers) if (from !== to) from.cutOff.add(to);
}

function duration(name: string, ms: number): number {
  if (Number.isFinite(ms) && ms >= 0) return ms;
  throw new RangeError(`"${name}" is a number of milliseconds from 0 up, not ${String(ms)}`);
}

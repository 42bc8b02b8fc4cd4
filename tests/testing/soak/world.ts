import type { ChannelOptions } from "../../../src/api/options.ts";
import type { Channel } from "../../../src/channel/channel.ts";
import { type MusterError, reasonOf } from "../../../src/base/errors.ts";
import {
  type History,
  type Host,
  type ProbeMessages,
  type Random,
  Recorder,
  Simulator,
} from "../../../src/testing/mod.ts";
import { makePlan, type Plan, QUEUE_BYTES, TIMEOUTS } from "./plan.ts";

/** One process. After a crash or a leave, another takes over its slot and its address. */
export interface Node {
  readonly slot: number;
  readonly host: Host;
  readonly channel: Channel;
  readonly recorder: Recorder;
  /** It has crashed, or has begun to close. */
  gone: boolean;
}

export function nameOfSlot(slot: number): string {
  return String.fromCharCode("a".charCodeAt(0) + slot);
}

/** Does one kind of harm to a member, or around it. */
export type Fault = (world: World, victim: Node) => void | Promise<void>;

/** What members do in a run, and what must hold of that afterwards. A feature joins the soak by adding one. */
export interface Workload {
  /** Options for the channel in this slot, at each start. */
  options?(slot: number): ChannelOptions;
  /** Makes the channel, where that is not to be an ordinary one of the simulator's. */
  channel?(options: ChannelOptions, host: Host): Channel;
  /** More kinds of fault for the plan to name, or other ways to do the usual ones. */
  readonly faults?: Readonly<Record<string, Fault>>;
  /** Whether the workload has provoked this error, which a node raised or with which its `connect` failed. */
  expects?(node: Node, error: MusterError): boolean;
  /** Runs after every event of the simulation, to see changes that nothing announces. */
  poll?(): void;
  /** Carries the storm on, and so must advance time. */
  prolong?(): Promise<void>;
  /** Sets a node to work before it connects. Its activity must end once `world.calm` is set. */
  start?(node: Node): void;
  /** Whether it still has something to send by itself, for which the calm waits a while. */
  isBusy?(): boolean;
  /** The violations to be seen once the group has settled. */
  check?(history: History): string[];
}

/** One seed's cluster. */
export class World {
  readonly sim: Simulator;
  readonly random: Random;
  readonly plan: Plan;
  readonly workloads: Workload[] = [];
  /** Every process that ever ran. */
  readonly nodes: Node[] = [];
  /** The latest process in each slot. */
  readonly slots: Node[] = [];
  /** Violations that no history shows. */
  readonly violations: string[] = [];
  /** How often each thing happened. */
  readonly counts: Record<string, number> = {};
  /** What is still awaited on each node. */
  readonly pending = new Set<{ node: Node; what: string }>();
  /** How many actions of `later` are still to come. */
  #planned = 0;
  /** Faults and new work have stopped. */
  calm = false;
  /** Faults have stopped for a while, and work goes on. */
  truce = false;
  readonly #trace: ((line: string) => void) | undefined;

  constructor(seed: number, trace?: (line: string) => void) {
    this.sim = new Simulator({ seed, limit: 20_000 });
    this.random = this.sim.random;
    this.plan = makePlan(this.random);
    this.sim.configure(this.plan.network);
    this.#trace = trace;
  }

  get live(): Node[] {
    return this.slots.filter((node) => !node.gone);
  }

  /** Whether nothing is planned or awaited, and all who live are connected, with empty queues. */
  isIdle(): boolean {
    return this.#planned === 0 && [...this.pending].every(({ node }) => node.host.state === "crashed") &&
      this.live.every(({ channel, recorder }) => channel.status === "connected" && recorder.isIdle());
  }

  count(what: string, times = 1): void {
    if (times > 0) this.counts[what] = (this.counts[what] ?? 0) + times;
  }

  /** Adds a line to the trace. */
  note(text: string): void {
    this.#trace?.(`${this.sim.now.toFixed(2).padStart(9)} ${text}`);
  }

  /** Does something after `ms`. The group is not at rest before that. */
  async later(ms: number, action: () => void): Promise<void> {
    this.#planned++;
    await this.sim.sleep(ms);
    this.#planned--;
    action();
  }

  /** Starts a process in a slot, unless another has already taken it over, and connects it. */
  start(slot: number): void {
    const last = this.slots[slot];
    // One that is closing still holds the port, and is replaced when it has closed.
    if (last && last.host.state !== "crashed" && !(last.gone && last.channel.status === "closed")) return;
    const { plan, sim } = this;
    const name = nameOfSlot(slot);
    const options: ChannelOptions = {
      name,
      transport: plan.transport,
      quorum: slot === plan.slotWithoutQuorum ? undefined : plan.quorum,
      observer: slot >= plan.size - plan.observers,
      timeouts: TIMEOUTS,
      limits: { windowBytes: plan.windowBytes, queueBytes: QUEUE_BYTES },
      messages: Recorder.messages,
    };
    for (const workload of this.workloads) {
      const more = workload.options?.(slot) ?? {};
      const [messages, methods] = [{ ...options.messages, ...more.messages }, { ...options.methods, ...more.methods }];
      Object.assign(options, more, { messages, methods });
    }
    const host = sim.host({ name, ip: `10.0.0.${slot + 1}` });
    const channel = this.workloads.find((workload) => workload.channel)?.channel?.(options, host) ??
      sim.channel(options, host);
    const recorder = new Recorder(channel as Channel<ProbeMessages>, {
      trace: this.#trace && ((event) => this.note(`${name} ${JSON.stringify(event).replaceAll('"', "")}`)),
    });
    const node = this.slots[slot] = { slot, host, channel, recorder, gone: false };
    this.nodes.push(node);
    channel.watch("error", (error) => {
      // A leave may time out, and says so.
      if (error.code !== "no-quorum" && error.code !== "timeout" && !this.#expects(node, error)) {
        this.violations.push(`${name} raised ${error.code}: ${error.message}`);
      }
    });
    channel.watch("view", ({ merged }) => void (merged && this.count("views after a merge")));
    channel.watch("invalid", (error) => {
      if (!this.#expects(node, error)) this.violations.push(`${name} received an invalid message: ${error.message}`);
    });
    for (const workload of this.workloads) workload.start?.(node);
    this.note(`START ${name}`);
    this.connect(node);
  }

  connect(node: Node): Promise<void> {
    const connected = node.channel.connect("soak").catch((error) => {
      if (!this.#expects(node, error)) throw error;
      this.note(`${node.host.name} connect: ${error.message}`);
      return node.host.sleep(TIMEOUTS.suspect).then(() => node.gone ? undefined : this.connect(node));
    });
    return this.track(node, "connect", connected, ["closed", "aborted", "not-connected"]);
  }

  /** Requires that a promise settles unless its node crashes, and that it rejects only with one of these codes. */
  async track(node: Node, what: string, promise: Promise<unknown>, codes: readonly string[] = []): Promise<void> {
    const entry = { node, what };
    this.pending.add(entry);
    try {
      await promise;
    } catch (error) {
      // By its code, since another release has another class for it.
      if (!codes.includes((error as MusterError)?.code)) {
        this.violations.push(`${what} on ${node.host.name} failed: ${reasonOf(error)}`);
      }
    }
    this.pending.delete(entry);
  }

  #expects(node: Node, error: MusterError): boolean {
    return this.workloads.some((workload) => workload.expects?.(node, error));
  }
}

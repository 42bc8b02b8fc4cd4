import type { WaitOptions } from "../api/message.ts";
import type { ChannelOptions, ConnectOptions, Description, Pause, PauseOptions } from "../api/options.ts";
import type { Messages, Methods } from "../api/schema.ts";
import type { QueueStats, Stats } from "../api/stats.ts";
import { checkKeys, checkName } from "../base/checks.ts";
import { abortError, MusterError } from "../base/errors.ts";
import { VERSION } from "../base/version.ts";
import { ScopeBase } from "./scope.ts";
import { Lifecycle, lifecycles, type Platform } from "./lifecycle.ts";
import { resolveSettings } from "./settings.ts";

const NO_QUEUES: QueueStats = {
  waitingSends: 0,
  waitingBytes: 0,
  windowBytes: 0,
  unackedBytes: 0,
  heldBytes: 0,
  unconsumedBytes: 0,
  pendingCalls: 0,
};

/** A channel on any adapter. The package's entry adds the choice of the running runtime's. */
export class Channel<const M extends Messages = Messages, const C extends Methods = Methods> extends ScopeBase<M, C> {
  readonly #lifecycle: Lifecycle;

  /** Checks the options. Nothing is opened before `connect`, which loads the adapter of `platform` if they name no adapter. */
  constructor(options?: ChannelOptions<M, C>, platform: Platform = { loadAdapter: noAdapter }) {
    const lifecycle = new Lifecycle(resolveSettings(options), platform);
    super(lifecycle, lifecycle.root);
    this.#lifecycle = lifecycle;
    lifecycles.set(this, lifecycle);
  }

  /**
   * Joins the cluster of this name, or founds it when nobody answers. Resolves once in a view, with the states that
   * were declared before it.
   *
   * By default it waits as long as a transfer makes progress, and any member may provide the states.
   *
   * @example
   * ```ts
   * import { Channel, seeds } from "@muster/cluster";
   *
   * const channel = new Channel({ bind: "127.0.0.1:7801", discovery: seeds(["127.0.0.1:7800"]) });
   * await channel.connect("shop", { signal: AbortSignal.timeout(30_000) });
   * console.log(`${channel.view.members.length} in the group`);
   * await channel.close();
   * ```
   *
   * @throws {MusterError} `address-in-use`, `bind-failed`, `insecure-bind`, `discovery-failed`, `state-failed`,
   * `already-connected`, `aborted` or `closed`.
   */
  async connect(cluster: string, options: ConnectOptions = {}): Promise<void> {
    checkName("cluster", cluster);
    checkKeys(options, ["signal", "provider"], "connect");
    await this.#lifecycle.connect(cluster, options);
  }

  /** Hands over what was sent and leaves the cluster. The channel can connect again, as a new member. */
  disconnect(): Promise<void> {
    return this.#lifecycle.disconnect();
  }

  /**
   * Hands over what was sent, leaves the cluster, and frees everything for good. Each step of the leave waits for at
   * most `timeouts.leave`, by default 10 s.
   *
   * It never rejects, and may be called again. What could not be handed over in time raises an `error` event with the
   * code `timeout`. Calls that still wait fail as `closed`.
   *
   * @example
   * ```ts
   * import type { Channel } from "@muster/cluster";
   * declare const channel: Channel;
   *
   * channel.watch("error", (error) => console.error(error.message));
   * await channel.close();
   * ```
   */
  close(): Promise<void> {
    return this.#lifecycle.close();
  }

  /** Closes the channel. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Stops the group's messages, and resolves when all that was sent before has been delivered. Calls still flow. */
  async pause(options: PauseOptions): Promise<Pause> {
    checkKeys(options, ["members", "timeout", "signal"], "pause");
    if (options?.timeout === undefined) throw new TypeError(`pause needs a "timeout", after which the group resumes`);
    if (options.signal?.aborted) throw abortError("The pause", options.signal);
    return await this.#lifecycle.usable(this.#lifecycle.root).features.pauses.pause(options);
  }

  /**
   * Under `quorum: "majority"`, makes the present view primary although most voters are missing. It is an operator's word
   * that they are dead. If they live, both sides write, and a merge drops one side's writes. Writes that only they held are
   * lost. It does nothing in a primary view, and resolves once the view is primary.
   *
   * @throws {MusterError} `unsupported` under another quorum, `no-quorum` if only observers are left, `timeout`, `aborted`,
   * `not-connected` or `closed`.
   */
  async resetQuorum(options: WaitOptions = {}): Promise<void> {
    checkKeys(options, ["signal"], "resetQuorum");
    await this.#lifecycle.usable(this.#lifecycle.root).features.quorum.resetQuorum(options.signal);
  }

  /** A snapshot of the counters and queues. */
  stats(): Stats {
    const { meter, session, settings, registries } = this.#lifecycle;
    const counters = meter.read();
    const layers = { ...Object.fromEntries(settings.layers.map(({ name }) => [name, {}])), ...counters.layers };
    const scopes = [...registries.values()].flatMap(({ name, counts }) => counts ? [[name.slice(1), counts()]] : []);
    return {
      ...counters,
      layers,
      ...session?.stats() ?? { queues: { ...NO_QUEUES }, waitingFor: [] },
      ...scopes.length > 0 && { scopes: Object.fromEntries(scopes) },
    };
  }

  /** Sets the counters to zero. Those under `relay` belong to the bridge, and run on. */
  resetStats(): void {
    this.#lifecycle.meter.reset();
  }

  /** The effective settings, without secrets. */
  describe(): Description {
    const { settings, cluster, adapter, session, registries } = this.#lifecycle;
    const { name, site, observer, quorum, founders, discardOwn, timeouts, limits } = settings;
    return {
      version: VERSION,
      name: session?.roster.self.name ?? name,
      site,
      cluster,
      runtime: adapter?.name,
      observer,
      quorum: quorum === "majority" ? session?.roster.view?.quorum ?? founders! : quorum,
      ...founders && { founders },
      discardOwn,
      transport: {
        name: settings.transport,
        bind: settings.bind,
        address: session?.roster.self.address,
        protection: (["secret", "tls"] as const).filter((option) => settings[option] !== undefined),
      },
      discovery: settings.discovery.map((strategy) => strategy.describe()),
      layers: settings.layers.map(({ name, settings }) => ({ name, settings: { ...settings } })),
      scopes: [...registries.keys()].filter((scope) => scope[0] === "/").map((scope) => scope.slice(1)),
      timeouts,
      limits,
    };
  }
}

function noAdapter(): Promise<never> {
  return Promise.reject(new MusterError("unsupported", `This channel needs the "adapter" option`));
}

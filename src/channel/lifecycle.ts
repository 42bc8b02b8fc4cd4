/** What a channel and its scopes share: the settings, the scopes' registries, and the connection of the moment. */
import type { ConnectOptions, ScopeOptions } from "../api/options.ts";
import type { Adapter, Clock } from "../base/adapter.ts";
import { abortError, MusterError } from "../base/errors.ts";
import { readHex } from "../base/hex.ts";
import { FramePool, PoisoningPool } from "../base/frame_pool.ts";
import { guardAdapter } from "../base/guard.ts";
import { guardLogger, type Logger } from "../base/logger.ts";
import { type Deferred, deferred, onAbort } from "../base/waiting.ts";
import type { Gateway } from "../features/sites/gateway.ts";
import { HistoryRecord } from "../features/state/history.ts";
import { Subscriptions } from "../features/topics/subscriptions.ts";
import { Meter } from "../messaging/meter.ts";
import { closedError, type Notice, ROOT_SCOPE, ScopeRegistry } from "../messaging/scopes/registry.ts";
import { openTransport } from "../transport/open.ts";
import type { Transport } from "../transport/transport.ts";
import { clusterTagOf } from "../wire/frame.ts";
import { DiscoveryRunner } from "./discovery_runner.ts";
import { runLeaveHooks } from "./leave_hooks.ts";
import { resignBlocks } from "./resignation.ts";
import { Session } from "./session.ts";
import type { Settings } from "./settings.ts";

/** Where a channel is in its life. It is `open` before `connect` and after `disconnect`. */
export type Status = "open" | "connecting" | "connected" | "closed";

/** What a channel runs on when its options name no adapter. */
export interface Platform {
  /** The clock until the adapter is loaded. It tells the same time as the adapter's. */
  readonly clock?: Clock;
  loadAdapter(): Promise<Adapter>;
}

/** One `connect`, until everything that it opened is closed again. */
interface ClusterConnection {
  readonly cluster: string;
  readonly joined: Deferred;
  /** Resolves with the reason when the connection is to end. */
  readonly ending: Deferred<MusterError>;
  readonly ended: Deferred;
  leaving: boolean;
}

/** Each channel's inside, by the channel. */
export const lifecycles: WeakMap<object, Lifecycle> = new WeakMap();

export class Lifecycle {
  readonly settings: Settings;
  readonly meter: Meter = new Meter();
  readonly logger: Required<Logger>;
  readonly root: ScopeRegistry;
  readonly registries: Map<string, ScopeRegistry> = new Map();
  readonly subscriptions: Subscriptions = new Subscriptions();
  status: Status = "open";
  session: Session | undefined;
  adapter: Adapter | undefined;
  /** The bridge that this channel runs. */
  gateway: Gateway | undefined;
  readonly #platform: Platform;
  readonly #history = new HistoryRecord();
  #connection: ClusterConnection | undefined;
  #closing: Promise<void> | undefined;
  /** What `nextSession` hands out. */
  #nextSession: Deferred<Session> = deferred();

  constructor(settings: Settings, platform: Platform) {
    this.settings = settings;
    this.logger = guardLogger(settings.logger);
    this.adapter = settings.adapter;
    this.#platform = platform;
    this.root = this.open(ROOT_SCOPE, settings);
  }

  get clock(): Clock | undefined {
    return this.adapter?.clock ?? this.#platform.clock;
  }

  get cluster(): string | undefined {
    return this.#connection?.cluster;
  }

  /** The session, if a scope can send in it. Throws otherwise. */
  usable(registry: ScopeRegistry): Session {
    const { session } = this;
    if (!session) throw this.unavailable(registry);
    session.connection.checkUsable(registry);
    session.sendGathered();
    return session;
  }

  unavailable(registry: ScopeRegistry): MusterError {
    if (this.#closing || registry.closed) return closedError();
    return new MusterError("not-connected", "The channel is not connected: await connect() first");
  }

  /** The session that there is, or else the next. Rejects when the channel closes first. */
  nextSession(): Promise<Session> {
    return this.session ? Promise.resolve(this.session) : this.#nextSession.promise;
  }

  open(name: string, options: ScopeOptions, parent?: ScopeRegistry): ScopeRegistry {
    if (this.#closing || parent?.closed) throw closedError();
    if (this.registries.has(name)) {
      throw new TypeError(`This channel already has a scope "${name.slice(1)}": use that one, or close it first`);
    }
    const registry = new ScopeRegistry(name, options, this.logger, parent);
    this.registries.set(name, registry);
    this.session?.openScope(registry);
    return registry;
  }

  /** Closes a scope, and the scopes inside it. */
  release(scope: ScopeRegistry): void {
    if (scope.closed) return;
    this.session?.sendGathered();
    this.registries.delete(scope.name);
    this.subscriptions.closeScope(scope);
    this.session?.closeScope(scope);
    scope.close();
    for (const child of scope.children) this.release(child);
  }

  async connect(cluster: string, { signal, provider }: ConnectOptions): Promise<void> {
    while (this.#connection?.leaving) await this.#connection.ended.promise;
    if (this.#closing) throw closedError();
    if (signal?.aborted) throw abortError("connect", signal);
    if (this.#connection && this.#connection.cluster !== cluster) {
      const message =
        `The channel is already in "${this.#connection.cluster}": disconnect first, or use another channel`;
      throw new MusterError("already-connected", message);
    }
    if (!this.#connection) {
      this.status = "connecting";
      this.#connection = { cluster, joined: deferred(), ending: deferred(), ended: deferred(), leaving: false };
      this.#live(this.#connection, typeof provider === "string" ? provider : provider?.id);
    }
    const { joined } = this.#connection;
    const unlisten = onAbort(signal, () => this.status === "connecting" && this.#end(abortError("connect", signal!)));
    await joined.promise.finally(unlisten);
  }

  disconnect(): Promise<void> {
    return this.#end(new MusterError("not-connected", "The channel was disconnected: connect it again"));
  }

  close(): Promise<void> {
    return this.#closing ??= this.#end(closedError()).then(() => {
      this.status = "closed";
      this.#nextSession.reject(closedError());
      this.release(this.root);
    });
  }

  #end(reason: MusterError): Promise<void> {
    const connection = this.#connection;
    if (!connection) return Promise.resolve();
    if (connection.leaving) return connection.ended.promise;
    connection.leaving = true;
    const { session } = this;
    const leave = (): void => {
      connection.ending.resolve(reason);
      session?.leave(reason);
    };
    if (session) {
      const { clock } = this.adapter!;
      // The hooks come first, since what they wait for may need a lock. Saving comes last, since both may write.
      const save = (): void => {
        if (this.status !== "connected") return leave();
        session.sendGathered();
        session.features.states.flush(reason, leave);
      };
      const resign = (): void => resignBlocks(this.registries.values(), clock, save);
      runLeaveHooks(this.registries.values(), clock, this.settings.timeouts.leave, resign);
    } else leave();
    return connection.ended.promise;
  }

  /** A connection from its start to its end. Never rejects. */
  async #live(connection: ClusterConnection, provider: string | undefined): Promise<void> {
    const { cluster, joined, ending, ended } = connection;
    const interrupted = ending.promise.then((reason) => Promise.reject(reason));
    interrupted.catch(() => {});
    let transport: Transport | undefined;
    let discovery: DiscoveryRunner | undefined;
    let failure: unknown;
    try {
      const { settings, meter, logger, subscriptions } = this;
      const adapter = this.adapter ??= await this.#platform.loadAdapter();
      const origin = { clusterTag: clusterTagOf(cluster), sender: readHex(adapter.randomBytes(8)) };
      const failed = (cause: unknown): void => this.session?.failed(cause);
      const dropped = (reason: string): void => meter.dropped(reason);
      const pool = adapter.name === "simulator" ? new PoisoningPool() : new FramePool();
      transport = await openTransport({ ...settings, adapter, origin, pool, logger, dropped }, {
        frame: (frame) => this.session?.frame(frame),
        broken: (address) => this.session?.broken(address),
        refused: (address) => this.session?.refused(address),
        failed,
        sense: (address, presence) => this.session?.sense(address, presence),
        memberAt: (address) => this.session?.memberAt(address),
        isLongLost: (address) => this.session?.isLongLost(address) ?? false,
      });
      if (connection.leaving) await interrupted;
      const history = this.#history;
      history.connect(cluster);
      const parts = { settings, meter, logger, adapter, transport, origin, pool };
      const session = this.#begin(new Session({ ...parts, provider, cluster, history, subscriptions }));
      const context = {
        cluster,
        id: origin.sender,
        address: transport.address,
        adapter: guardAdapter(adapter, failed),
        logger,
        envelope: transport.envelope,
        report: transport.report,
      };
      discovery = new DiscoveryRunner(
        context,
        settings.timeouts,
        (addresses, complete) => session.suggest(addresses, complete),
      );
      await Promise.race([
        Promise.all([discovery.start(settings.discovery), session.features.states.ready.promise]),
        interrupted,
      ]);
      discovery.joined();
      this.status = "connected";
      this.#raise({ kind: "connected", cluster });
      joined.resolve();
    } catch (error) {
      failure = error;
      this.session?.leave(new MusterError("not-connected", "The channel could not connect"));
    }
    const error = await this.session?.ended.promise;
    connection.leaving = true;
    await Promise.allSettled([discovery?.stop(), transport?.close()]);
    const wasConnected = this.status === "connected";
    // Events flow from the first view on, which may be before `connect` has every state.
    const wasMember = this.session?.roster.view !== undefined;
    this.session = this.#connection = undefined;
    this.status = "open";
    for (const registry of this.registries.values()) registry.view = undefined;
    if (wasConnected && error) this.root.raise({ kind: "error", error });
    if (wasMember) this.#raise({ kind: "disconnected", cluster, error });
    joined.reject(failure);
    ended.resolve();
  }

  #begin(session: Session): Session {
    for (const registry of this.registries.values()) session.openScope(registry);
    if (this.gateway) session.features.sites.attach(this.gateway);
    this.#nextSession.resolve(session);
    this.#nextSession = deferred();
    return this.session = session;
  }

  #raise(notice: Notice): void {
    for (const registry of [...this.registries.values()]) registry.raise(notice);
  }
}

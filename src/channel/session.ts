import type { Member, View } from "../api/member.ts";
import type { QueueStats } from "../api/stats.ts";
import type { Adapter, Clock } from "../base/adapter.ts";
import type { Presence } from "../base/address.ts";
import { type Delivered, MusterError, reasonOf } from "../base/errors.ts";
import type { Logger } from "../base/logger.ts";
import { type Deferred, deferred } from "../base/waiting.ts";
import { msgpack } from "../codec/msgpack.ts";
import { Requester } from "../features/calls/requester.ts";
import { Responder } from "../features/calls/responder.ts";
import { sharedNames } from "../features/layer_stack/mismatch.ts";
import { LayerStack } from "../features/layer_stack/stack.ts";
import { Pauses } from "../features/pause/pauses.ts";
import { Sites } from "../features/sites/sites.ts";
import type { HistoryRecord } from "../features/state/history.ts";
import type { Chunk } from "../features/state/snapshot.ts";
import { States } from "../features/state/states.ts";
import { Driver, SLICE_MS } from "../messaging/driver.ts";
import { HandlerActivity } from "../messaging/handler_activity.ts";
import type { Meter } from "../messaging/meter.ts";
import { CreditReturn } from "../messaging/receive/credit_return.ts";
import { Inbox } from "../messaging/receive/inbox.ts";
import { Roster } from "../messaging/roster.ts";
import { closedError, type ScopeRegistry } from "../messaging/scopes/registry.ts";
import { Outbox } from "../messaging/send/outbox.ts";
import { Sender } from "../messaging/send/sender.ts";
import type { Silence } from "../protocol/context.ts";
import { Core } from "../protocol/core.ts";
import type { Transport, TransportHandlers } from "../transport/transport.ts";
import { isFresh } from "../wire/ballot.ts";
import { REVISION } from "../wire/control.ts";
import type { Origin } from "../wire/frame.ts";
import { WIRE_LIMITS } from "../wire/limits.ts";
import { arrive } from "./arrivals.ts";
import type { Settings } from "./settings.ts";
import { systemNamespace } from "./system.ts";

/** What a parcel may hold beyond its largest payload. */
const PARCEL_SLACK_BYTES = 2 * WIRE_LIMITS.headerBytes;

/** What a session is made from. */
export interface SessionParts {
  readonly settings: Settings;
  readonly meter: Meter;
  readonly logger: Required<Logger>;
  readonly adapter: Adapter;
  readonly transport: Transport;
  readonly origin: Origin;
  /** The name or id of the member to ask for the first state. */
  readonly provider: string | undefined;
  readonly cluster: string;
  readonly history: HistoryRecord;
}

/** Hears of a session's views as they arrive, and of its end. */
export interface SessionObserver {
  view?(view: View): void;
  stopped?(error: MusterError): void;
}

/** One connection to a cluster, as one member: joins the protocol to a transport, and holds the parts above it. */
export class Session implements TransportHandlers {
  readonly settings: Settings;
  readonly meter: Meter;
  readonly logger: Required<Logger>;
  readonly adapter: Adapter;
  readonly clock: Clock;
  readonly self: Member;
  readonly roster: Roster;
  /** Absent when the channel has no layers. */
  readonly layers: LayerStack | undefined;
  readonly core: Core;
  readonly driver: Driver;
  readonly handlers: HandlerActivity = new HandlerActivity();
  readonly outbox: Outbox;
  readonly sender: Sender = new Sender(this);
  readonly inbox: Inbox = new Inbox(this);
  readonly credit: CreditReturn;
  readonly requester: Requester;
  readonly responder: Responder;
  readonly pauses: Pauses = new Pauses(this);
  readonly sites: Sites = new Sites(this);
  readonly states: States;
  readonly system: ScopeRegistry;
  /** Resolves when it has stopped: with the reason, unless the user asked for it. */
  readonly ended: Deferred<MusterError | undefined> = deferred();
  /** From the moment that it starts leaving: why nothing more can be sent. */
  refusal: MusterError | undefined;
  stopped = false;
  readonly #transport: Transport;
  readonly #observers = new Set<SessionObserver>();
  #polledAt = Infinity;
  #noteChanged = true;

  constructor({ settings, meter, logger, adapter, transport, origin, provider, cluster, history }: SessionParts) {
    const { name = origin.sender.slice(0, 8), site, meta, observer, quorum, timeouts, limits } = settings;
    const layers = sharedNames(settings.layers);
    const self = {
      id: origin.sender,
      address: transport.address,
      name,
      site,
      meta,
      observer,
      quorum,
      layers,
      revision: REVISION,
    };
    this.settings = settings;
    this.meter = meter;
    this.logger = logger;
    this.adapter = adapter;
    this.clock = adapter.clock;
    this.#transport = transport;
    this.roster = new Roster(self);
    this.self = this.roster.self;
    this.layers = settings.layers.length > 0 ? new LayerStack(this) : undefined;
    this.core = new Core(
      {
        self,
        clusterTag: origin.clusterTag,
        frameBytes: transport.frameBytes,
        lossy: transport.lossy,
        parcelBytes: limits.messageBytes + PARCEL_SLACK_BYTES,
        heartbeatMs: timeouts.heartbeat,
        suspectMs: timeouts.suspect,
        discoverMs: timeouts.discover,
        joinMs: timeouts.join,
      },
      meter,
      this.clock.now(),
    );
    this.driver = new Driver(this.clock, (hurried) => this.#guard(() => this.#turn(hurried)) ?? Infinity);
    this.outbox = new Outbox(this);
    this.credit = new CreditReturn(this);
    this.requester = new Requester(this);
    this.responder = new Responder(this);
    this.states = new States({
      ...{ cluster, provider, history, timeouts, logger, messageBytes: limits.messageBytes },
      ...{ clock: this.clock, roster: this.roster, inbox: this.inbox },
      providers: {
        read: async (member, key) =>
          await this.requester.call(this.system, member, "read", key, { timeout: timeouts.state }) as Chunk,
        drop: (member, key) => {
          if (!this.stopped) {
            (async () => await this.requester.call(this.system, member, "drop", key))().catch(() => {});
          }
        },
      },
      multicast: (message) => this.outbox.signal(undefined, "state", message),
      reviewSends: (scope) => this.outbox.review(scope),
      wake: () => this.noteChanged(),
    });
    this.system = systemNamespace(this);
    this.states.open(this.system);
    this.driver.wake();
  }

  get queues(): QueueStats {
    const { waitingSends, waitingBytes, windows } = this.outbox;
    return {
      waitingSends,
      waitingBytes,
      windowBytes: [...windows].reduce((sum, window) => sum + window.usedBytes, 0),
      ...this.core.depths,
      unconsumedBytes: this.credit.unconsumedBytes,
      pendingCalls: this.requester.pending,
    };
  }

  /** Throws unless `namespace` can send now. */
  checkUsable(registry: ScopeRegistry): void {
    if (registry.closed || this.refusal || !this.roster.view) throw this.#whyUnusable(registry);
  }

  /** Returns the function that stops observing. */
  observe(observer: SessionObserver): () => void {
    this.#observers.add(observer);
    return () => this.#observers.delete(observer);
  }

  closeScope(registry: ScopeRegistry): void {
    this.inbox.close(registry);
    for (const window of this.outbox.windowsOf(registry.name)) {
      if (!window.shut) continue;
      this.outbox.reject(
        window,
        () => new MusterError("closed", "The scope was closed before the message could leave"),
      );
    }
    this.outbox.review(registry.name);
    this.states.close(registry);
  }

  /** A part may need a cut, or a new epoch has begun. */
  noteChanged(): void {
    this.#noteChanged = true;
    this.driver.wake();
  }

  viewArrived(view: View): void {
    this.pauses.viewChanged(view);
    this.layers?.view(view);
    for (const observer of this.#observers) observer.view?.(view);
  }

  frame(frame: Uint8Array): void {
    this.meter.received.frames++;
    this.meter.received.bytes += frame.length;
    this.#feed((now) => this.core.receive(frame, now));
  }

  broken(address: string): void {
    this.#feed((now) => this.core.broken(address, now));
  }

  refused(address: string): void {
    this.#feed((now) => this.core.refused(address, now));
  }

  sense(address: string, presence: Presence): void {
    this.#feed(() => this.core.sense(address, presence));
  }

  memberAt(address: string): string | undefined {
    return this.roster.view?.members.findLast((member) => member.address === address)?.id;
  }

  suggest(addresses: readonly string[], complete: boolean): void {
    this.#feed((now) => this.core.suggest(addresses, complete, now));
  }

  /** Hands over what was sent, says goodbye and stops. `reason` is what further sends fail with. */
  async leave(reason: MusterError): Promise<void> {
    if (this.refusal) return;
    this.refusal = reason;
    const { core, driver, outbox, inbox, clock } = this;
    // The queue is bounded, so the receivers can take all of it without credit.
    const drain = (): void => {
      for (const window of outbox.windows) outbox.drain(window, true);
    };
    drain();
    // Others may be waiting for this member's copy, which may be the only one.
    const providesUntil = clock.now() + this.settings.timeouts.leave;
    while (this.states.providing && !this.stopped && clock.now() < providesUntil) await driver.nextTurn();
    if (this.states.providing && !this.stopped) {
      const message = `Left before another member had its state, since "timeouts.leave" passed first`;
      inbox.announceError(new MusterError("timeout", message));
    }
    drain();
    outbox.stop(() => new MusterError(reason.code, reason.message));
    outbox.packer.sealAll();
    core.windDown();
    if (this.sites.gatewayHost) await this.sites.resign();
    const deadline = clock.now() + this.settings.timeouts.leave;
    driver.wake();
    do await driver.nextTurn(); while (!this.stopped && !core.idle && clock.now() < deadline);
    if (!this.stopped && !core.idle) {
      const message = `Left without handing over all that was sent, since "timeouts.leave" passed first`;
      inbox.announceError(new MusterError("timeout", message, { delivered: "maybe" }));
    }
    this.sites.abandon();
    this.#feed((now) => core.leave(now));
    do await driver.nextTurn(); while (!this.stopped && (inbox.pending || !core.departed));
    this.#stop(reason);
  }

  #whyUnusable(registry: ScopeRegistry): MusterError {
    if (registry.closed) return closedError();
    if (this.refusal) return new MusterError(this.refusal.code, this.refusal.message);
    return new MusterError("not-connected", "The channel is still connecting: await connect()");
  }

  #feed(input: (now: number) => void): void {
    this.#guard(() => {
      const now = this.clock.now();
      input(now);
      arrive(this, this.core.takeEvents());
      // The event loop reads every busy socket before it gives us a turn, and heartbeats cannot wait for that.
      if (now - this.#polledAt > 2 * this.settings.timeouts.heartbeat) this.driver.hurry();
      this.driver.wake();
    });
  }

  /** A broken invariant ends this member, with its cause, and never the process. */
  #guard<T>(work: () => T): T | undefined {
    try {
      return this.stopped ? undefined : work();
    } catch (cause) {
      const message = `The member stopped on an internal error, which is a bug to report: ${reasonOf(cause)}`;
      this.#stop(
        cause instanceof MusterError ? cause : new MusterError("internal", message, { cause, delivered: "maybe" }),
      );
      return undefined;
    }
  }

  /** Returns when the next turn is due: 0 for at once. */
  #turn(hurried: boolean): number {
    const { inbox, clock } = this;
    // Acknowledgements leave before the handlers run, unless a caller is waiting for those.
    let deadline = hurried && inbox.pending ? undefined : this.#exchange();
    if (inbox.pending) {
      inbox.dispatch(clock.now() + SLICE_MS);
      if (this.stopped) return Infinity;
      if (this.outbox.packer.sealAll() || this.#publish()) deadline = undefined;
    }
    deadline ??= this.#exchange();
    return inbox.pending ? 0 : deadline;
  }

  /** Runs the protocol until it is at rest, and sends what it has to say. */
  #exchange(): number {
    const { core, outbox, meter } = this;
    let deadline: number;
    outbox.packer.sealAll();
    this.#publish();
    do {
      arrive(this, core.takeEvents());
      deadline = core.poll(this.#polledAt = this.clock.now());
      arrive(this, core.takeEvents());
      outbox.refund();
    } while (outbox.packer.sealAll() || this.#publish());
    for (const { to, frame } of core.takeTransmissions()) {
      meter.sent.frames += to.length;
      meter.sent.bytes += to.length * frame.length;
      this.#transport.send(to, frame);
    }
    for (const silence of core.takeSilences()) this.#heed(silence);
    this.#transport.flush();
    return deadline;
  }

  #heed({ kind, address }: Silence): void {
    if (kind === "unanswered") return this.#transport.knock(address);
    if (kind === "quiet") return this.#transport.redial(address, this.settings.timeouts.suspect / 4);
    this.logger.warn(
      `A member may be at ${address}, which is slow to answer: waiting up to "timeouts.suspect" ` +
        `(${this.settings.timeouts.suspect} ms) for it before founding a group`,
    );
  }

  /** Lets the protocol report for its epoch, and asks for a cut if a part needs one. True if there was news. */
  #publish(): boolean {
    const { core, states, sites } = this;
    if (!this.#noteChanged) return false;
    this.#noteChanged = false;
    core.setNote(core.ballot, (memberCount, besideOlder) => {
      const gateway = sites.gatewayHost?.candidacy;
      const note = { ...states.note(memberCount, besideOlder), ...gateway && { gateway } };
      return Object.keys(note).length > 0 ? msgpack.encode(note) : new Uint8Array();
    });
    if (!isFresh(core.ballot) && (sites.needsCut || states.needsCut)) core.requestCut();
    return true;
  }

  #stop(reason: MusterError): void {
    if (this.stopped) return;
    this.stopped = true;
    this.refusal ??= reason;
    const error = (delivered: Delivered = "no") => new MusterError(reason.code, reason.message, { delivered });
    this.driver.stop();
    this.credit.stop();
    this.pauses.stop();
    this.outbox.stop(error);
    this.sites.stop();
    this.requester.stop(error);
    this.responder.sweep(reason);
    this.states.stop(reason);
    this.layers?.stop();
    for (const observer of this.#observers) observer.stopped?.(reason);
    this.ended.resolve(reason.code === "closed" || reason.code === "not-connected" ? undefined : reason);
  }
}

/** One connection to a cluster, as one member. It constructs the parts, and runs the turns in which they work. */
import type { Stats } from "../api/stats.ts";
import type { Adapter } from "../base/adapter.ts";
import type { Presence } from "../base/address.ts";
import { MusterError } from "../base/errors.ts";
import type { FramePool } from "../base/frame_pool.ts";
import type { Logger } from "../base/logger.ts";
import { type Deferred, deferred } from "../base/waiting.ts";
import { msgpack } from "../codec/msgpack.ts";
import type { Feature, FeatureParts } from "../features/feature.ts";
import type { HistoryRecord } from "../features/state/history.ts";
import type { Subscriptions } from "../features/topics/subscriptions.ts";
import { ConnectionState } from "../messaging/connection_state.ts";
import { Driver, SLICE_MS } from "../messaging/driver.ts";
import type { Meter } from "../messaging/meter.ts";
import { Roster } from "../messaging/roster.ts";
import type { ScopeRegistry } from "../messaging/scopes/registry.ts";
import type { Sender } from "../messaging/send/sender.ts";
import type { Silence } from "../protocol/common/context.ts";
import { Core } from "../protocol/core.ts";
import type { Transport, TransportHandlers } from "../transport/transport.ts";
import { isFresh } from "../wire/ballot.ts";
import type { Origin } from "../wire/frame.ts";
import { Lane } from "../wire/message.ts";
import { handleCoreEvents } from "./core_events.ts";
import { coreSettingsOf } from "./core_settings.ts";
import { type Features, startFeatures } from "./features.ts";
import { evictedBy, leave } from "./leaving.ts";
import { startMessaging } from "./messaging.ts";
import type { Settings } from "./settings.ts";

/** What a session is made from. */
export interface SessionParts {
  readonly settings: Settings;
  readonly meter: Meter;
  readonly logger: Required<Logger>;
  readonly adapter: Adapter;
  readonly transport: Transport;
  readonly origin: Origin;
  readonly pool: FramePool;
  /** The name or id of the member to ask for the first state. */
  readonly provider: string | undefined;
  readonly cluster: string;
  readonly history: HistoryRecord;
  readonly subscriptions: Subscriptions;
}

export class Session implements TransportHandlers {
  readonly roster: Roster;
  readonly connection: ConnectionState;
  readonly sender: Sender;
  readonly features: Features;
  /** Resolves when it has stopped: with the reason, unless the user asked for it. */
  readonly ended: Deferred<MusterError | undefined> = deferred();
  readonly #parts: FeatureParts & { readonly features: readonly Feature[] };
  readonly #core: Core;
  readonly #transport: Transport;
  #polledAt = Infinity;
  /** Sends what a block has gathered into one message. */
  #gathered: (() => void) | undefined;
  #noteChanged = true;

  constructor(
    { settings, meter, logger, adapter, transport, origin, pool, provider, cluster, history, subscriptions }:
      SessionParts,
  ) {
    const { timeouts, limits, discardOwn, layers } = settings;
    const coreSettings = coreSettingsOf(settings, origin, transport);
    const roster = this.roster = new Roster(coreSettings.self);
    const connection = this.connection = new ConnectionState(roster, (reason) => this.#stop(reason));
    const clock = connection.guardClock(adapter.clock);
    const core = this.#core = new Core(coreSettings, meter, clock.now(), pool);
    const driver = new Driver(adapter.clock, (hurried) => this.#guard(() => this.#turn(hurried)) ?? Infinity);
    const noteChanged = (): void => {
      this.#noteChanged = true;
      driver.wake();
    };
    const parts = {
      ...startMessaging({ timeouts, limits, discardOwn, clock, logger, meter, connection, roster, driver, core, pool }),
      noteChanged,
    };
    const randomBytes = (length: number): Uint8Array => adapter.randomBytes(length);
    this.features = startFeatures({
      ...parts,
      layers,
      cluster,
      provider,
      history,
      subscriptions,
      discardOwn,
      randomBytes,
      followsMajority: settings.quorum === "majority",
      setVoterStatus: (status) => core.setVoterStatus(status),
    });
    this.sender = parts.sender;
    this.#parts = { ...parts, features: this.features.all };
    this.#transport = transport;
    parts.receiver.listen("evict", (from) => this.leave(evictedBy(from)));
    this.openScope(parts.system);
    driver.wake();
  }

  stats(): Pick<Stats, "queues" | "waitingFor" | "voters" | "topics" | "relay"> {
    const { outbox, credit } = this.#parts;
    const { waitingSends, waitingBytes, waitingFor, windows } = outbox;
    const queues = {
      waitingSends,
      waitingBytes,
      windowBytes: [...windows].reduce((sum, window) => sum + window.usedBytes, 0),
      ...this.#core.depths,
      unconsumedBytes: credit.unconsumedBytes + this.features.calls.releasedBytes,
      pendingCalls: this.features.calls.requester.pending,
    };
    const relay = this.features.sites.stats();
    const topics = this.features.topics.stats();
    const voters = [...this.roster.majority?.voters ?? []];
    return {
      queues,
      waitingFor,
      ...voters.length > 0 && { voters },
      ...topics.subscribed + topics.known > 0 && { topics },
      ...relay && { relay },
    };
  }

  openScope(registry: ScopeRegistry): void {
    this.#parts.outbox.openScope(registry.name);
    this.#parts.inbox.open(registry);
  }

  closeScope(registry: ScopeRegistry): void {
    const { inbox, outbox, features } = this.#parts;
    inbox.close(registry);
    outbox.closeScope(registry.name);
    for (const feature of features) feature.onScopeClosed?.(registry);
    outbox.review(registry.name);
  }

  mustWait({ name }: ScopeRegistry): boolean {
    const { outbox } = this.#parts;
    return !outbox.isOpen(outbox.window(name, Lane.messages, undefined));
  }

  gather(send: () => void): void {
    this.#gathered = send;
    this.#parts.driver.wake();
  }

  /** To be called before any other send, so that messages keep the order of the calls that made them. */
  sendGathered(): void {
    const send = this.#gathered;
    if (send === undefined) return;
    this.#gathered = undefined;
    send();
  }

  frame(frame: Uint8Array): void {
    this.#parts.meter.received.frames++;
    this.#parts.meter.received.bytes += frame.length;
    this.#feed((now) => this.#core.receive(frame, now));
  }

  broken(address: string): void {
    this.#feed((now) => this.#core.broken(address, now));
  }

  refused(address: string): void {
    this.#feed((now) => this.#core.refused(address, now));
  }

  failed(cause: unknown): void {
    this.connection.fail(cause);
  }

  sense(address: string, presence: Presence): void {
    this.#feed(() => this.#core.sense(address, presence));
  }

  memberAt(address: string): string | undefined {
    return this.roster.view?.members.findLast((member) => member.address === address)?.id;
  }

  isLongLost(address: string): boolean {
    return this.#core.isLongLost(address);
  }

  suggest(addresses: readonly string[], complete: boolean): void {
    this.#feed((now) => this.#core.suggest(addresses, complete, now));
  }

  /** Hands over what was sent, says goodbye and stops. `reason` is what further sends fail with. */
  leave(reason: MusterError): void {
    const { connection } = this;
    if (connection.refusal) return;
    this.sendGathered();
    connection.refusal = reason;
    const sayGoodbye = (): void => this.#feed((now) => this.#core.leave(now));
    leave({ ...this.#parts, core: this.#core, sayGoodbye }, reason)
      .then(() => this.#stop(reason), (cause) => connection.fail(cause));
  }

  #feed(input: (now: number) => void): void {
    this.#guard(() => {
      const { clock, driver, timeouts } = this.#parts;
      const now = clock.now();
      input(now);
      handleCoreEvents(this.#parts, this.#core.takeEvents());
      // The event loop reads every busy socket before it gives us a turn, and heartbeats cannot wait for that.
      if (now - this.#polledAt > 2 * timeouts.heartbeat) driver.hurry();
      driver.wake();
    });
  }

  #guard<T>(work: () => T): T | undefined {
    return this.connection.stopped ? undefined : this.connection.guard(work);
  }

  /** Returns when the next turn is due: 0 for at once. */
  #turn(hurried: boolean): number {
    const { inbox, outbox, clock } = this.#parts;
    this.sendGathered();
    // Acknowledgements leave before the handlers run, unless a caller is waiting for those.
    let deadline = hurried && inbox.pending ? undefined : this.#exchange();
    if (inbox.pending) {
      inbox.dispatch(clock.now() + SLICE_MS);
      if (this.connection.stopped) return Infinity;
      this.sendGathered();
      if (outbox.packer.sealAll() || this.#publish()) deadline = undefined;
    }
    deadline ??= this.#exchange();
    return inbox.pending || this.#gathered ? 0 : deadline;
  }

  /** Runs the protocol until it is at rest, and sends what it has to say. */
  #exchange(): number {
    const { outbox, meter, clock } = this.#parts;
    const core = this.#core;
    let deadline: number;
    outbox.packer.sealAll();
    this.#publish();
    do {
      handleCoreEvents(this.#parts, core.takeEvents());
      deadline = core.poll(this.#polledAt = clock.now());
      handleCoreEvents(this.#parts, core.takeEvents());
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
    const { logger, timeouts } = this.#parts;
    if (kind === "unanswered") return this.#transport.knock(address);
    if (kind === "quiet") return this.#transport.redial(address, timeouts.suspect / 4);
    logger.warn(
      `A member may be at ${address}, which is slow to answer: waiting up to "timeouts.suspect" ` +
        `(${timeouts.suspect} ms) for it before founding a group`,
    );
  }

  /** Lets the protocol report for its epoch, and asks for a cut if a feature needs one. True if there was news. */
  #publish(): boolean {
    if (!this.#noteChanged) return false;
    const [core, features] = [this.#core, this.features.all];
    this.#noteChanged = false;
    core.setNote(core.ballot, (memberCount, besideOlder) => {
      const note = Object.assign({}, ...features.map((feature) => feature.note?.(memberCount, besideOlder)));
      return Object.keys(note).length > 0 ? msgpack.encode(note) : new Uint8Array();
    });
    if (!isFresh(core.ballot) && features.some(({ needsCut }) => needsCut)) core.requestCut();
    return true;
  }

  #stop(reason: MusterError): void {
    const { connection, driver, credit, outbox, features } = this.#parts;
    if (connection.stopped) return;
    connection.stopped = true;
    connection.refusal ??= reason;
    this.sendGathered();
    driver.stop();
    credit.stop();
    // After a fault any part may be broken, and the others must stop all the same.
    connection.guard(() => outbox.stop(() => new MusterError(reason.code, reason.message)));
    for (const feature of features) connection.guard(() => feature.stop(reason));
    this.ended.resolve(reason.code === "closed" || reason.code === "not-connected" ? undefined : reason);
  }
}

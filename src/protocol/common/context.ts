/** What the parts of the core share: the time, the epoch, and the way out. */
import { FramePool } from "../../base/frame_pool.ts";
import type { Ballot } from "../../wire/ballot.ts";
import { BUNDLE_OVERHEAD_BYTES, Mode } from "../../wire/bundle.ts";
import { type Contact, type ControlBody, encodeControl, type MemberInfo } from "../../wire/control.ts";
import type { Origin } from "../../wire/frame.ts";
import { type Epoch, freshEpoch } from "./epoch.ts";
import type { CoreEvent } from "./events.ts";

export interface CoreSettings {
  readonly self: MemberInfo;
  readonly clusterTag: string;
  /** The longest frame that the transport carries in one piece. */
  readonly frameBytes: number;
  /** Whether the transport loses frames when they are sent too fast. */
  readonly lossy: boolean;
  /** Longer parcels are not reassembled. */
  readonly parcelBytes: number;
  readonly heartbeatMs: number;
  readonly suspectMs: number;
  readonly discoverMs: number;
  readonly joinMs: number;
}

/** A frame and the addresses that it goes to. */
export interface Transmission {
  readonly to: readonly string[];
  readonly frame: Uint8Array;
}

/**
 * An address that is silent when it should not be.
 *
 * - `unanswered`: a connecting member has had no answer from it, and wants to know whether a process is there.
 * - `awaited`: one seems to be, so the member puts off founding a group.
 * - `quiet`: what goes there has had no effect for half of `suspectMs`, which may be the fault of the connection.
 */
export interface Silence {
  readonly kind: "unanswered" | "awaited" | "quiet";
  readonly address: string;
}

/** What the core hands to one delivery: some messages, in a form that only the channel reads. */
export interface Parcel {
  readonly mode: Mode;
  readonly bytes: Uint8Array;
  /** Its sender may leave before it has arrived. */
  readonly dispensable?: boolean;
}

/** Where the core counts what it does. */
export interface CoreMeter {
  readonly repairs: { requested: number; sent: number; duplicates: number };
  dropped(reason: string): void;
}

/** How long an acknowledgement waits for more to acknowledge. Where nothing is lost, it only frees memory. */
const LOSSY_ACK_DELAY_MS = 4;
const ACK_DELAY_MS = 16;

export class Context {
  readonly settings: CoreSettings;
  readonly self: MemberInfo;
  readonly origin: Origin;
  readonly meter: CoreMeter;
  readonly startedAt: number;
  /** The most content that one bundle carries. */
  readonly bundleBytes: number;
  readonly ackDelayMs: number;
  readonly pool: FramePool;
  now: number;
  epoch: Epoch;
  /** The highest ballot counter seen anywhere. */
  counter = 0;
  /** The earliest time at which some part wants to be polled again. */
  deadline = Infinity;
  transmissions: Transmission[] = [];
  events: CoreEvent[] = [];
  silences: Silence[] = [];
  #roundTripMs = 1;
  #troubledUntil = -Infinity;

  constructor(settings: CoreSettings, meter: CoreMeter, now: number, pool: FramePool = new FramePool()) {
    this.settings = settings;
    this.self = settings.self;
    this.origin = { clusterTag: settings.clusterTag, sender: settings.self.id };
    this.meter = meter;
    this.bundleBytes = settings.frameBytes - BUNDLE_OVERHEAD_BYTES;
    this.ackDelayMs = settings.lossy ? LOSSY_ACK_DELAY_MS : ACK_DELAY_MS;
    this.pool = pool;
    this.startedAt = this.now = now;
    this.epoch = freshEpoch(settings.self);
  }

  get ballot(): Ballot {
    return this.epoch.ballot;
  }

  /**
   * How long to wait for an answer before asking again. Over sound connections an answer is late only because its
   * member is busy, and repeats would make it busier.
   */
  get retryMs(): number {
    const { lossy, suspectMs } = this.settings;
    return lossy || this.now < this.#troubledUntil ? 2 * (this.#roundTripMs + LOSSY_ACK_DELAY_MS) : suspectMs / 20;
  }

  /**
   * Whether a bundle with this much content is sent from the pool. Only over an ordered link does a receiver's
   * acknowledgement show that the transport has finished with a frame.
   */
  pools(mode: Mode, contentBytes: number): boolean {
    return !this.settings.lossy && mode !== Mode.unreliable && contentBytes <= this.bundleBytes &&
      this.pool.suits(BUNDLE_OVERHEAD_BYTES + contentBytes);
  }

  /** A connection or a member has failed, so for a while questions may be lost or ignored. */
  noteTrouble(): void {
    this.#troubledUntil = this.now + this.settings.suspectMs / 4;
  }

  /** Takes a round trip's measure from the echo of one of our own timestamps. */
  measure(sentAt: number): void {
    const sampleMs = Math.min(Math.max(this.now - sentAt, 0), this.settings.heartbeatMs);
    this.#roundTripMs += (sampleMs - this.#roundTripMs) / 8;
  }

  /** Whether `time` has come. If it has not, the core is polled again when it does. */
  due(time: number): boolean {
    if (time <= this.now) return true;
    if (time < this.deadline) this.deadline = time;
    return false;
  }

  send(to: Contact, body: ControlBody): void {
    this.transmit([to.address], encodeControl(this.origin, { to: to.id, epoch: this.ballot }, body));
  }

  transmit(to: readonly string[], frame: Uint8Array): void {
    if (to.length > 0) this.transmissions.push({ to, frame });
  }

  emit(event: CoreEvent): void {
    this.events.push(event);
  }
}

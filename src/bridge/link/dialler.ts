import type { LinkStats } from "../../channel/api/sites.ts";
import { reasonOf } from "../../errors.ts";
import { type Batch, decodeBatch, encodeBatch, type Packet } from "./batch.ts";
import type { Carrier } from "./carrier.ts";
import { type LinkContext, type LinkLimits, POLL_BYTES } from "./context.ts";
import { Door } from "./door.ts";
import { exchange, type Outcome } from "./exchange.ts";
import { EXPRESS_BYTES, PacketQueue } from "./packet_queue.ts";
import type { Link } from "./routes.ts";

const POLLS = 4;
const SMALLEST_BATCH_BYTES = 1024;
const FIRST_POLL_BYTES = 128 * 1024;
/** Batches are sized to take less than this, which is far from the time at which a request is given up. */
const BRISK_MS = 3000;
/** A server that answers polls at once with nothing must not make this end spin. */
const SHORTEST_EMPTY_POLL_MS = 100;

/** What a dialler tells its router. */
export interface DiallerEvents {
  /** Packets came in answer to a poll. It may throw. */
  polled(batch: Batch): void;
  room(): void;
}

/** The end of a link that has URLs: pushes batches, several at once, and polls if the other end cannot dial back. */
export class Dialler implements Carrier {
  readonly #name: string;
  readonly #link: Link;
  readonly #context: LinkContext;
  readonly #limits: LinkLimits;
  readonly #events: DiallerEvents;
  readonly #doors: Door[];
  readonly #queue = new PacketQueue();
  readonly #requests = new Set<AbortController>();
  readonly #counts = { batches: 0, bytes: 0, failures: 0, drops: 0 };
  /** The first falls for good when a batch is refused as too large, the second for a while when one is too slow. */
  #ceilingBytes: number;
  #batchBytes: number;
  #pollBytes = FIRST_POLL_BYTES;
  #problem: string | undefined;
  #wantsPolls = false;
  #polls = 0;
  #scheduled = false;
  #cancelTimer: (() => void) | undefined;
  #closed = false;

  /** `name` is this end's. */
  constructor(name: string, link: Link, context: LinkContext, limits: LinkLimits, events: DiallerEvents) {
    this.#name = name;
    this.#link = link;
    this.#context = context;
    this.#limits = limits;
    this.#events = events;
    this.#doors = link.urls.map((url) => new Door(url));
    this.#batchBytes = this.#ceilingBytes = limits.batchBytes;
  }

  get stats(): LinkStats {
    const mode = this.#wantsPolls ? "push-and-poll" : "push";
    return { mode, ...this.#counts, queuedBytes: this.#queue.bytes, problem: this.#problem };
  }

  get busy(): boolean {
    return this.#queue.bytes >= 2 * this.#batchBytes;
  }

  get idle(): boolean {
    return this.#queue.empty && this.#requests.size <= this.#polls;
  }

  send(packet: Packet, limitBytes: number): void {
    if (!this.#queue.push(packet, this.#context.clock.now(), limitBytes)) this.#counts.drops++;
    if (this.#scheduled) return;
    this.#scheduled = true;
    // What is sent in one go shares a request.
    Promise.resolve().then(() => {
      this.#scheduled = false;
      this.#work();
    });
  }

  close(): void {
    this.#closed = true;
    this.#cancelTimer?.();
    for (const request of this.#requests) request.abort();
  }

  #work(): void {
    if (this.#closed) return;
    const { clock } = this.#context;
    const now = clock.now();
    const wasBusy = this.busy;
    const doors = this.#bestDoors(now);
    for (const door of doors) {
      while (!this.#queue.empty && door.admits(now, this.#limits.requests)) this.#push(door, this.#batchBytes);
      // One more, for when large batches have taken every request and a slow line.
      if (this.#queue.hasExpress && door.admits(now, this.#limits.requests + 1)) {
        this.#push(door, Math.min(2 * EXPRESS_BYTES, this.#batchBytes));
      }
      while (this.#wantsPolls && this.#polls < POLLS && door.proven && now >= door.notBefore) this.#poll(door);
    }
    this.#cancelTimer?.();
    const due = Math.min(...doors.map(({ notBefore }) => notBefore).filter((time) => time > now));
    if (due < Infinity) this.#cancelTimer = clock.after(Math.ceil(due - now), () => this.#work());
    if (wasBusy && !this.busy) this.#events.room();
  }

  /** One that refuses is better than one that is silent: it gives the batch back at once. */
  #bestDoors(now: number): readonly Door[] {
    const sound = this.#doors.find((door) => door.isSound(now));
    const answering = sound ? [sound] : this.#doors.filter((door) => !door.isQuiet(now));
    return answering.length > 0 ? answering : this.#doors;
  }

  async #push(door: Door, limitBytes: number): Promise<void> {
    const { packets, bytes, putBack } = this.#queue.take(limitBytes);
    const { clock } = this.#context;
    const startedAt = clock.now();
    door.pushStarted(startedAt);
    const outcome = await this.#exchange(door, "push", packets);
    const { status } = outcome;
    door.pushEnded();
    if (status === 413 && bytes > SMALLEST_BATCH_BYTES) this.#ceilingBytes = Math.min(this.#ceilingBytes, half(bytes));
    else this.#note(door, outcome);
    // A server that refuses a body may hang up before its answer can be read, so any failure makes batches smaller.
    const brisk = status === 200 && clock.now() - startedAt < BRISK_MS;
    this.#batchBytes = Math.min(resized(this.#batchBytes, bytes, brisk), this.#ceilingBytes);
    if (status === 200) {
      this.#wantsPolls = outcome.wantsPolls!;
      this.#counts.batches++;
      this.#counts.bytes += bytes;
    } else if (status !== 400 && status !== 403) putBack();
    this.#work();
  }

  async #poll(door: Door): Promise<void> {
    const { clock } = this.#context;
    const startedAt = clock.now();
    this.#polls++;
    const limitBytes = this.#pollBytes;
    let outcome = await this.#exchange(door, "poll", [], limitBytes);
    const bytes = outcome.status === "timeout" ? limitBytes : outcome.body?.length ?? 0;
    const brisk = outcome.status === 200 && clock.now() - startedAt < BRISK_MS;
    this.#pollBytes = Math.min(resized(this.#pollBytes, bytes, brisk), POLL_BYTES);
    if (outcome.body && !this.#closed) {
      let batch: Batch | undefined;
      try {
        batch = decodeBatch(outcome.body);
        this.#events.polled(batch);
      } catch (error) {
        this.#context.report(`The answer of "${this.#link.name}" to a poll was refused. ${reasonOf(error)}`);
      }
      if (!batch?.packets.length && clock.now() - startedAt < SHORTEST_EMPTY_POLL_MS) {
        outcome = { status: "failed", problem: `${door.url.origin} does not hold polls open` };
      }
    }
    this.#polls--;
    this.#note(door, outcome);
    this.#work();
  }

  async #exchange(door: Door, action: "push" | "poll", packets: readonly Packet[], limit?: number): Promise<Outcome> {
    const controller = new AbortController();
    const body = encodeBatch({ sender: this.#name, receiver: this.#link.name, packets, ...limit && { limit } });
    this.#requests.add(controller);
    const outcome = await exchange(this.#context, door.url, action, this.#link.tokens, body, controller);
    this.#requests.delete(controller);
    return outcome;
  }

  #note(door: Door, { status, problem, retryAfterMs }: Outcome): void {
    const { clock, random, report } = this.#context;
    if (this.#closed) return;
    this.#problem = problem;
    if (status === 200) return door.answered(clock.now());
    this.#counts.failures++;
    door.failed(clock.now(), random(), retryAfterMs);
    const passing = typeof status !== "number" || status >= 500 || status === 408 || status === 429;
    if (!passing) report(`The link to "${this.#link.name}" is refused: ${problem}`);
  }
}

/** The size for further batches, after one of `bytes`. A small one says nothing about the line. */
function resized(limitBytes: number, bytes: number, brisk: boolean): number {
  if (bytes <= limitBytes / 2) return limitBytes;
  return brisk ? Math.ceil(limitBytes * 1.25) : Math.min(limitBytes, half(bytes));
}

function half(bytes: number): number {
  return Math.max(Math.floor(bytes / 2), SMALLEST_BATCH_BYTES);
}

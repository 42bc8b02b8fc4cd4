/**
 * The end of a link that has URLs: pushes batches, several at once, and polls if the other end cannot dial back. It
 * sizes its batches by how the last ones fared, so that a slow line or a strict proxy still lets them through.
 */
import type { LinkStats } from "../../api/sites.ts";
import { reasonOf } from "../../base/errors.ts";
import { type Batch, decodeBatch, encodeBatch, type LinkPacket } from "./batch.ts";
import { type LinkContext, type LinkLimits, POLL_BYTES } from "./context.ts";
import type { LinkEnd } from "./link_end.ts";
import { OpenPolls } from "./open_polls.ts";
import { EXPRESS_BYTES, PacketQueue } from "./packet_queue.ts";
import { post, type RequestOutcome } from "./request.ts";
import type { Neighbour } from "./routes.ts";
import { UrlHealth } from "./url_health.ts";

const SMALLEST_BATCH_BYTES = 1024;
const FIRST_POLL_BYTES = 128 * 1024;
/** Batches are sized to take less than this, which is far from the time at which a request is given up. */
const BRISK_MS = 3000;
/** A server that answers polls at once with nothing must not make this end spin. */
const SHORTEST_EMPTY_POLL_MS = 100;

/** What a dialling end tells its router. */
export interface DiallingEvents {
  /** Packets came in answer to a poll. It may throw. */
  polled(batch: Batch): void;
  room(): void;
}

export class DiallingEnd implements LinkEnd {
  readonly #name: string;
  readonly #link: Neighbour;
  readonly #context: LinkContext;
  readonly #limits: LinkLimits;
  readonly #events: DiallingEvents;
  readonly #targets: UrlHealth[];
  readonly #queue = new PacketQueue();
  readonly #polls = new OpenPolls();
  readonly #requests = new Set<AbortController>();
  readonly #counts = { batches: 0, bytes: 0, failures: 0, drops: 0 };
  /** The first falls for good when a batch is refused as too large, the second for a while when one is too slow. */
  #ceilingBytes: number;
  #batchBytes: number;
  #pollBytes = FIRST_POLL_BYTES;
  #problem: string | undefined;
  #wantsPolls = false;
  #scheduled = false;
  #cancelTimer: (() => void) | undefined;
  #closed = false;

  /** `name` is this end's. */
  constructor(name: string, link: Neighbour, context: LinkContext, limits: LinkLimits, events: DiallingEvents) {
    this.#name = name;
    this.#link = link;
    this.#context = context;
    this.#limits = limits;
    this.#events = events;
    this.#targets = link.urls.map((url) => new UrlHealth(url));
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
    return this.#queue.empty && this.#requests.size <= this.#polls.count;
  }

  send(packet: LinkPacket, limitBytes: number): void {
    if (!this.#queue.push(packet, this.#context.clock.now(), limitBytes)) this.#counts.drops++;
    if (this.#scheduled) return;
    this.#scheduled = true;
    // What is sent in one go shares a request.
    Promise.resolve().then(() => {
      this.#scheduled = false;
      this.#work();
    }).catch(this.#context.fail);
  }

  close(): void {
    this.#closed = true;
    this.#cancelTimer?.();
    for (const request of this.#requests) request.abort();
  }

  #work(): void {
    if (this.#closed) return;
    const { clock, fail } = this.#context;
    const now = clock.now();
    const wasBusy = this.busy;
    const targets = this.#bestTargets(now);
    for (const target of targets) {
      while (!this.#queue.empty && target.admits(now, this.#limits.requests)) {
        this.#push(target, this.#batchBytes).catch(fail);
      }
      // One more, for when large batches have taken every request and a slow line.
      if (this.#queue.hasExpress && target.admits(now, this.#limits.requests + 1)) {
        this.#push(target, Math.min(2 * EXPRESS_BYTES, this.#batchBytes)).catch(fail);
      }
      // Only a push shows at once that a URL works again, and an idle site may have nothing to push for long.
      if (this.#wantsPolls && !target.proven && target.admits(now, 1)) this.#push(target, this.#batchBytes).catch(fail);
      while (this.#wantsPolls && this.#polls.dueAt(now) <= now && target.proven && now >= target.notBefore) {
        this.#poll(target).catch(fail);
      }
    }
    this.#cancelTimer?.();
    const times = [...targets.map(({ notBefore }) => notBefore), this.#wantsPolls ? this.#polls.dueAt(now) : Infinity];
    const due = Math.min(...times.filter((time) => time > now));
    if (due < Infinity) this.#cancelTimer = clock.after(Math.ceil(due - now), () => this.#work());
    if (wasBusy && !this.busy) this.#events.room();
  }

  /** One that refuses is better than one that is silent: it gives the batch back at once. */
  #bestTargets(now: number): readonly UrlHealth[] {
    const sound = this.#targets.find((target) => target.isSound(now));
    const answering = sound ? [sound] : this.#targets.filter((target) => !target.isQuiet(now));
    return answering.length > 0 ? answering : this.#targets;
  }

  async #push(target: UrlHealth, limitBytes: number): Promise<void> {
    const { packets, bytes, putBack } = this.#queue.take(limitBytes);
    const { clock } = this.#context;
    const startedAt = clock.now();
    target.pushStarted(startedAt);
    this.#polls.pushed(packets, startedAt);
    const outcome = await this.#post(target, "push", packets);
    const { status } = outcome;
    target.pushEnded();
    if (status === 413 && bytes > SMALLEST_BATCH_BYTES) this.#ceilingBytes = Math.min(this.#ceilingBytes, half(bytes));
    else this.#note(target, outcome);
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

  async #poll(target: UrlHealth): Promise<void> {
    const { clock } = this.#context;
    const startedAt = clock.now();
    this.#polls.started(startedAt);
    const limitBytes = this.#pollBytes;
    let outcome = await this.#post(target, "poll", [], limitBytes);
    const bytes = outcome.status === "timeout" ? limitBytes : outcome.body?.length ?? 0;
    const brisk = outcome.status === 200 && clock.now() - startedAt < BRISK_MS;
    this.#pollBytes = Math.min(resized(this.#pollBytes, bytes, brisk), POLL_BYTES);
    if (outcome.body && !this.#closed) {
      let batch: Batch | undefined;
      try {
        batch = decodeBatch(outcome.body);
        this.#polls.carried(batch.packets, clock.now());
        this.#events.polled(batch);
      } catch (error) {
        this.#context.report(`The answer of "${this.#link.name}" to a poll was refused. ${reasonOf(error)}`);
      }
      if (!batch?.packets.length && clock.now() - startedAt < SHORTEST_EMPTY_POLL_MS) {
        outcome = { status: "failed", problem: `${target.url.origin} does not hold polls open` };
      }
    }
    this.#polls.ended(startedAt);
    this.#note(target, outcome);
    this.#work();
  }

  async #post(
    target: UrlHealth,
    action: "push" | "poll",
    packets: readonly LinkPacket[],
    limit?: number,
  ): Promise<RequestOutcome> {
    const controller = new AbortController();
    const body = encodeBatch({ sender: this.#name, receiver: this.#link.name, packets, ...limit && { limit } });
    this.#requests.add(controller);
    const outcome = await post(this.#context, target.url, action, this.#link.tokens, body, controller);
    this.#requests.delete(controller);
    return outcome;
  }

  #note(target: UrlHealth, { status, problem, retryAfterMs }: RequestOutcome): void {
    const { clock, random, report } = this.#context;
    if (this.#closed) return;
    this.#problem = problem;
    if (status === 200) return target.answered(clock.now());
    this.#counts.failures++;
    target.failed(clock.now(), random(), retryAfterMs);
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

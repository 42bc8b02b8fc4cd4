/**
 * Decides how many polls a link keeps open. Each costs a request whenever it runs out, so a link that carries nothing but
 * rare pings keeps one, and starts the next just before that runs out. A packet therefore never waits for a poll to open.
 */
import type { LinkPacket } from "./batch.ts";
import { POLL_MS } from "./context.ts";

const MOST_POLLS = 4;
const OVERLAP_MS = 500;
/** A link is quiet after this long without a message, and with no more than two pushes. */
const QUIET_MS = 10_000;
/** Pings and their answers are smaller than this, and anything with a message in it is larger. */
const PING_BYTES = 96;

export class OpenPolls {
  /** When each began, oldest first. */
  readonly #startedAt: number[] = [];
  #pushedAt = [-Infinity, -Infinity, -Infinity];
  #carriedAt = -Infinity;

  get count(): number {
    return this.#startedAt.length;
  }

  /** When the next is to start. */
  dueAt(now: number): number {
    if (this.count >= MOST_POLLS) return Infinity;
    const busy = now - Math.max(this.#pushedAt[0], this.#carriedAt) < QUIET_MS;
    return busy || this.count === 0 ? now : this.#startedAt.at(-1)! + POLL_MS - OVERLAP_MS;
  }

  started(now: number): void {
    this.#startedAt.push(now);
  }

  ended(startedAt: number): void {
    this.#startedAt.splice(this.#startedAt.indexOf(startedAt), 1);
  }

  pushed(packets: readonly LinkPacket[], now: number): void {
    this.#pushedAt = [...this.#pushedAt.slice(1), now];
    this.carried(packets, now);
  }

  carried(packets: readonly LinkPacket[], now: number): void {
    if (packets.some(({ total }) => total > PING_BYTES)) this.#carriedAt = now;
  }
}

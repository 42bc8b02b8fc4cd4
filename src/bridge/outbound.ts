/**
 * Decides which parcels of a backlog go to its site next, and which go again: go-back-N for each origin, within one
 * window that the origins share in turns. It has no timer and sends nothing.
 */
import { Queue } from "../base/queue.ts";
import { type Backlog, indexAfter, type Positions, weightOf } from "../channel/gateway.ts";
import { MOST_ORIGINS, type OriginProgress, type ParcelRun } from "./site_message.ts";

/** How much may be on its way to one site, unacknowledged. */
export const WINDOW_BYTES = 16 * 1024 * 1024;
const FIRST_ROUND_TRIP_MS = 250;
/** A large run is given the time that it would take on such a line. */
const SLOW_BYTES_PER_MS = 1000;
/** For the far master's delay in replying, and for timers that are late. */
const SLACK_MS = 150;
const LONGEST_RESEND_MS = 30_000;

/** What is known of one origin's parcels, by number. */
interface OriginFlight {
  sent: number;
  everSent: number;
  held: number;
  stable: number;
  /** The end and the weight of each run that has been sent and is not stable. */
  readonly runs: Queue<{ readonly last: number; readonly bytes: number }>;
  /** Since when the far master has owed a sign of progress. */
  waitingSince: number;
  timeouts: number;
}

export class OutboundParcels {
  readonly #backlog: Backlog;
  readonly #counts: { sentBytes: number; resentBytes: number };
  /** The origin that has waited longest for its turn comes first. */
  readonly #flights = new Map<string, OriginFlight>();
  #flyingBytes = 0;
  #roundTripMs = FIRST_ROUND_TRIP_MS;
  /** The one run whose round trip is being measured. */
  #timed: { readonly origin: string; readonly last: number; readonly at: number } | undefined;

  constructor(backlog: Backlog, counts: { sentBytes: number; resentBytes: number }) {
    this.#backlog = backlog;
    this.#counts = counts;
  }

  /** The origins whose acknowledgements are awaited. */
  get awaited(): string[] {
    return [...this.#flights].filter(([, { sent, stable }]) => sent > stable).slice(0, MOST_ORIGINS).map(([id]) => id);
  }

  /** The next runs, of about `limitBytes` in all. Empty if there is nothing to send, or the window is full. */
  take(limitBytes: number, now: number): ParcelRun[] {
    const runs: ParcelRun[] = [];
    const { streams } = this.#backlog;
    for (const id of streams.keys()) if (!this.#flights.has(id)) this.#flights.set(id, newFlight());
    let roomBytes = Math.min(limitBytes, WINDOW_BYTES - this.#flyingBytes);
    for (const [id, flight] of [...this.#flights]) {
      const stream = streams.get(id);
      if (!stream || roomBytes <= 0) continue;
      let index = indexAfter(stream.entries, flight.sent);
      if (index === stream.entries.length) continue;
      const after = index > 0 ? stream.entries.peek(index - 1)!.number : 0;
      const parcels: Uint8Array[] = [];
      let bytes = 0;
      if (flight.held >= flight.sent) flight.waitingSince = now;
      for (let entry; bytes < roomBytes && (entry = stream.entries.peek(index++));) {
        parcels.push(entry.parcel);
        bytes += weightOf(entry);
        flight.sent = entry.number;
        this.#counts.sentBytes += entry.parcel.length;
        if (entry.number <= flight.everSent) this.#counts.resentBytes += entry.parcel.length;
      }
      flight.everSent = Math.max(flight.everSent, flight.sent);
      flight.runs.push({ last: flight.sent, bytes });
      runs.push({ origin: stream.origin, after, parcels });
      roomBytes -= bytes;
      this.#flyingBytes += bytes;
      this.#timed ??= { origin: id, last: flight.sent, at: now };
      this.#flights.delete(id);
      this.#flights.set(id, flight);
    }
    return runs;
  }

  /** Returns what has newly been acknowledged. `held` may fall, since a far master can forget. */
  receive(progress: readonly OriginProgress[], now: number): Positions {
    const acknowledged: [string, number][] = [];
    for (const [id, held, stable] of progress) {
      const flight = this.#flights.get(id);
      if (!flight) continue;
      if (held > flight.held) Object.assign(flight, { waitingSince: now, timeouts: 0 });
      if (this.#timed?.origin === id && held >= this.#timed.last) {
        this.#roundTripMs += (Math.min(now - this.#timed.at, LONGEST_RESEND_MS) - this.#roundTripMs) / 4;
        this.#timed = undefined;
      }
      // It may know of more, from another master of this site. An ack is only ever for what this one has sent.
      const acked = Math.min(stable, flight.everSent);
      if (acked > flight.stable) acknowledged.push([id, flight.stable = acked]);
      flight.held = Math.max(held, flight.stable);
      flight.sent = Math.max(flight.sent, flight.stable);
      while (flight.runs.length > 0 && flight.runs.peek()!.last <= flight.stable) {
        this.#flyingBytes -= flight.runs.shift()!.bytes;
      }
    }
    return acknowledged;
  }

  /** Goes back to the first parcel that the far master lacks, for each origin on which it has been silent too long. */
  review(now: number): void {
    for (const [id, flight] of this.#flights) {
      if (!this.#backlog.streams.has(id)) {
        this.#goBack(flight, 0);
        this.#flights.delete(id);
        if (this.#timed?.origin === id) this.#timed = undefined;
      } else if (flight.held < flight.sent && now - flight.waitingSince > this.#resendAfterMs(flight)) {
        flight.timeouts++;
        this.#goBack(flight, flight.held);
      }
    }
  }

  /** Starts again from what has been acknowledged. */
  rewind(): void {
    this.#timed = undefined;
    for (const flight of this.#flights.values()) {
      Object.assign(flight, { held: flight.stable, timeouts: 0 });
      this.#goBack(flight, flight.stable);
    }
  }

  #resendAfterMs({ runs, held, timeouts }: OriginFlight): number {
    let index = 0;
    while (index < runs.length && runs.peek(index)!.last <= held) index++;
    const passageMs = (runs.peek(index)?.bytes ?? 0) / SLOW_BYTES_PER_MS;
    return Math.min((2 * this.#roundTripMs + SLACK_MS + passageMs) * 2 ** timeouts, LONGEST_RESEND_MS);
  }

  #goBack(flight: OriginFlight, number: number): void {
    flight.sent = number;
    for (const { bytes } of flight.runs.extract(({ last }) => last > number)) this.#flyingBytes -= bytes;
  }
}

function newFlight(): OriginFlight {
  return { sent: 0, everSent: 0, held: 0, stable: 0, runs: new Queue(), waitingSince: 0, timeouts: 0 };
}

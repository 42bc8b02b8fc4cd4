import type { Member } from "../channel/api/member.ts";
import type { RelayStats } from "../channel/api/sites.ts";
import { LARGEST_PARCEL_BYTES } from "../channel/sites/exports.ts";
import type { GatewayHooks, Seat } from "../channel/sites/extension.ts";
import { MusterError, reasonOf } from "../errors.ts";
import type { Counts } from "./conversation.ts";
import { decodeLetter, type Letter } from "./letter.ts";
import type { Packet } from "./link/batch.ts";
import { Router } from "./link/router.ts";
import type { BridgeSettings } from "./options.ts";
import { WINDOW_BYTES } from "./outbound.ts";
import { Reassembly } from "./reassembly.ts";
import { Term } from "./term.ts";

/** A fault that goes on is raised again after this long. */
const REPORT_AGAIN_MS = 60_000;
const MOST_PROBLEMS = 64;
const CENSUS_AGAIN_MS = 250;
/** Room for the largest parcel that any site sends, so that one which is too large here can be refused by name. */
const REASSEMBLY_BYTES = LARGEST_PARCEL_BYTES + 2 * WINDOW_BYTES;

/** A bridge's work in one connection. As a candidate it does nothing, and as the master it holds the links. */
export class Station implements GatewayHooks {
  readonly seat: Seat;
  /** Present while this member is the master. */
  router: Router | undefined;
  stopped = false;
  readonly #settings: BridgeSettings;
  readonly #counts = new Map<string, Counts>();
  readonly #reassemblies = new Map<string, Reassembly>();
  readonly #reportedAt = new Map<string, number>();
  /** Those who wait for a site's roster. With none, they are to stop. */
  readonly #censuses = new Set<(site?: string, roster?: Letter["roster"]) => void>();
  #term: Term | undefined;

  constructor(seat: Seat, settings: BridgeSettings) {
    this.seat = seat;
    this.#settings = settings;
  }

  get settled(): boolean {
    return this.#term?.settled ?? true;
  }

  get links(): RelayStats["links"] {
    return this.router?.stats ?? {};
  }

  countsOf(site: string): Counts {
    if (!this.#counts.has(site)) this.#counts.set(site, { sentBytes: 0, resentBytes: 0, receivedBytes: 0 });
    return this.#counts.get(site)!;
  }

  changed(): void {
    const { seat } = this;
    this.#term?.end();
    this.#term = undefined;
    if (seat.master !== seat.self || this.stopped) {
      this.router?.close();
      this.router = undefined;
      this.#reassemblies.clear();
      return;
    }
    const router = this.router ??= this.#openLinks();
    if (seat.leading) this.#term = new Term({ seat, router, settings: this.#settings }, (site) => this.countsOf(site));
  }

  added(): void {
    this.#term?.wake();
  }

  loose(site: string, origin: Member, parcel: Uint8Array): void {
    this.#term?.conversations.get(site)?.sendLoose(origin, parcel);
  }

  stop(): void {
    this.stopped = true;
    this.changed();
    for (const census of [...this.#censuses]) census();
  }

  /** Asks a site for its members, again and again. Resolves with nothing if it has not answered in time. */
  census(site: string, timeoutMs: number): Promise<Letter["roster"]> {
    const { clock } = this.seat;
    return new Promise((resolve) => {
      const answer = (from = site, roster?: Letter["roster"]): void => {
        if (from !== site) return;
        this.#censuses.delete(answer);
        cancelDeadline();
        cancelRepeat();
        resolve(roster);
      };
      const ask = (): void => {
        this.#term?.conversations.get(site)?.write({ census: true });
        cancelRepeat = clock.after(CENSUS_AGAIN_MS, ask);
      };
      const cancelDeadline = clock.after(timeoutMs, () => answer());
      let cancelRepeat: () => void;
      this.#censuses.add(answer);
      ask();
    });
  }

  #openLinks(): Router {
    const { seat } = this;
    const { table, routes, limits, fetch } = this.#settings;
    const context = { clock: seat.clock, random: () => seat.random(), fetch, report: this.#report };
    return new Router(table.home, routes, context, limits, {
      deliver: (packet) => this.#deliver(packet),
      room: () => this.#term?.wake(),
    });
  }

  /** Between terms a packet is dropped. The next term's first letters make its sender start again. */
  #deliver(packet: Packet): void {
    const { clock, view, self } = this.seat;
    const site = packet.from;
    const conversation = this.#term?.conversations.get(site);
    if (!conversation) return;
    if (!this.#reassemblies.has(site)) this.#reassemblies.set(site, new Reassembly(REASSEMBLY_BYTES));
    const body = this.#reassemblies.get(site)!.add(packet, clock.now());
    if (!body) return;
    let letter: Letter;
    try {
      letter = decodeLetter(body, site);
    } catch (error) {
      return this.#report(reasonOf(error));
    }
    conversation.receive(letter, clock.now());
    if (letter.census) conversation.write({ roster: { master: self.id, members: view!.members } });
    for (const census of letter.roster ? [...this.#censuses] : []) census(site, letter.roster);
    this.#term!.wake();
  }

  readonly #report = (problem: string): void => {
    const now = this.seat.clock.now();
    for (const [known, at] of this.#reportedAt) if (now - at >= REPORT_AGAIN_MS) this.#reportedAt.delete(known);
    if (this.stopped || this.#reportedAt.has(problem) || this.#reportedAt.size >= MOST_PROBLEMS) return;
    this.#reportedAt.set(problem, now);
    this.seat.report(new MusterError("relay-failed", problem));
  };
}

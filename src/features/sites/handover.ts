/**
 * Gives a candidate the parcels from before its time: those of a group that it joined, or of the other side of a merge.
 *
 * It asks one member after another, candidates first, until one has had a handover of its own. So when the only gateway
 * restarts, each member gives it that member's own parcels. What is sent meanwhile reaches it like any multicast.
 */
import { ParcelReader } from "../../wire/parcel.ts";
import type { FeatureParts } from "../feature.ts";
import { indexAfter } from "./backlog.ts";
import type { Cursor, Page, Tell } from "./control.ts";
import type { SiteIngress } from "./ingress.ts";
import { decodeMember, encodeMember } from "./origin.ts";
import { countMessages } from "./parcels.ts";
import type { SiteState } from "./site_state.ts";

const PAGE_BYTES = 512 * 1024;
/** About what an entry takes in a page beyond its parcel and origin, with the longest name of a site. */
const ENTRY_BYTES = 800;

export interface HandoverParts extends Pick<FeatureParts, "clock" | "logger" | "limits" | "meter" | "roster"> {
  readonly state: SiteState;
  readonly ingress: Pick<SiteIngress, "latestMarks" | "inherit" | "minority">;
  readonly tell: Tell;
}

export class Handover {
  readonly #parts: HandoverParts;
  /** The ids of the members that may hold something that this one lacks. */
  #donors: string[] = [];
  #whole = true;
  /** The donors that have left before they had handed over. */
  #deserters: string[] = [];
  /** By origin: the number of its first parcel of this epoch, which every candidate has seen for itself. */
  readonly #firsts = new Map<string, number>();

  constructor(parts: HandoverParts) {
    this.#parts = parts;
  }

  get done(): boolean {
    return this.#donors.length === 0;
  }

  /** Whether this member is a candidate that has been handed the backlog. */
  get holdsAll(): boolean {
    return (this.#parts.state.gateway?.listed ?? false) && this.done;
  }

  /** An epoch has begun. A candidate passes those whose parcels it has missed, and any other member `undefined`. */
  restart(strangers: readonly string[] | undefined): void {
    const { roster, state } = this.#parts;
    const donors = [...new Set([...state.candidates.map(({ id }) => id), ...roster.view!.members.map(({ id }) => id)])];
    // A donor that has left may have passed its backlog to any other.
    const wanted = (id: string) => id !== roster.self.id && (!this.done || strangers!.includes(id));
    this.#deserters = strangers ? [...this.#deserters, ...this.#donors.filter((id) => !roster.get(id))] : [];
    this.#donors = strangers ? donors.filter(wanted) : [];
    this.#firsts.clear();
    this.#ask();
  }

  saw(origin: string, number: number): void {
    if (!this.#firsts.has(origin)) this.#firsts.set(origin, number);
  }

  /** The donor's half. */
  pageAfter(cursor: Cursor | undefined): Page {
    const { state, ingress, clock, limits } = this.#parts;
    const entries: Page["entries"][number][] = [];
    const whole = this.holdsAll;
    let roomBytes = Math.min(PAGE_BYTES, limits.messageBytes);
    let next: Cursor | undefined;
    for (const site of [...state.backlogs.keys()].sort()) {
      const { streams } = state.backlogs.get(site)!;
      for (const id of [...streams.keys()].sort()) {
        if (cursor && (site < cursor[0] || (site === cursor[0] && id < cursor[1]))) continue;
        const stream = streams.get(id)!;
        const origin = encodeMember(stream.origin);
        let index = site === cursor?.[0] && id === cursor[1] ? indexAfter(stream.entries, cursor[2]) : 0;
        for (let entry; (entry = stream.entries.peek(index++)) && entry.number < (this.#firsts.get(id) ?? Infinity);) {
          roomBytes -= ENTRY_BYTES + origin.length + entry.parcel.length;
          if (next && roomBytes < 0) return { type: "page", entries, next, marks: [], whole };
          entries.push([site, origin, clock.now() - entry.since, entry.parcel]);
          next = [site, id, entry.number];
        }
      }
    }
    if (next) return { type: "page", entries, next, marks: [], whole };
    return { type: "page", entries, marks: ingress.latestMarks(), minority: ingress.minority.ranges, whole };
  }

  /** The candidate's half. */
  receive(from: string, page: Page): void {
    const { entries, next, whole } = page;
    const { state, ingress, clock, meter } = this.#parts;
    if (from !== this.#donors[0]) return;
    for (const [site, origin, ageMs, parcel] of entries) {
      try {
        const entry = { number: new ParcelReader(parcel).route!.number, parcel, since: clock.now() - ageMs };
        state.backlogs.get(site)?.add(decodeMember(origin, undefined), entry);
      } catch {
        meter.dropped("malformed");
      }
    }
    if (!next) ingress.inherit(from, page);
    this.#whole &&= whole;
    if (!next && this.#whole) this.#deserters = [];
    if (!next) this.#donors = this.#whole ? [] : this.#donors.slice(1);
    this.#ask(next);
  }

  /** By multicast, so that the donor has reached this epoch when it answers. */
  #ask(after?: Cursor): void {
    if (!after) this.#whole = true;
    const { ingress, tell } = this.#parts;
    if (!this.done) return tell({ type: "ask", donor: this.#donors[0], after });
    ingress.minority.finish();
    for (const id of this.#deserters.splice(0)) this.#dropTail(id);
  }

  /** An origin's earlier parcels may have gone with it, and its later ones must not cross without them. */
  #dropTail(id: string): void {
    for (const [site, backlog] of this.#parts.state.backlogs) {
      const name = backlog.streams.get(id)?.origin.name;
      const count = backlog.remove(id).reduce((sum, { parcel }) => sum + countMessages(parcel), 0);
      if (count === 0) continue;
      backlog.undelivered += count;
      const reason = "it left before any gateway that stayed had its earlier ones";
      this.#parts.logger.warn(`Gave up the last ${count} messages of ${name} for the site "${site}": ${reason}`);
    }
  }
}

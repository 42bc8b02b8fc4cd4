/**
 * Parcels for other sites. Their origin stamps each with a number and multicasts it at home, also one for a single remote
 * member. So whatever a surviving member has, every surviving candidate has too, and all of them keep the same backlog.
 */
import type { Member } from "../../api/member.ts";
import type { SiteAddress } from "../../api/message.ts";
import { copyBytes } from "../../base/bytes.ts";
import { MusterError } from "../../base/errors.ts";
import { suggestion } from "../../base/spelling.ts";
import { MAX_VALUE_BYTES } from "../../codec/codec.ts";
import { ROOT_SCOPE } from "../../messaging/scopes/registry.ts";
import type { Router, WindowKey } from "../../messaging/seams.ts";
import { Mode } from "../../wire/bundle.ts";
import { Lane } from "../../wire/message.ts";
import { type Destination, EVERYWHERE, type RouteHeader, RouteKind } from "../../wire/route.ts";
import type { Requester } from "../calls/requester.ts";
import type { FeatureParts } from "../feature.ts";
import type { Entry } from "./backlog.ts";
import type { Positions } from "./control.ts";
import type { Handover } from "./handover.ts";
import { countMessages, keepTypes } from "./parcels.ts";
import { reportLoss } from "./reports.ts";
import type { SiteState } from "./site_state.ts";
import type { SiteTable } from "./table.ts";

/** A message between sites must be able to hold it. */
export const LARGEST_PARCEL_BYTES: number = MAX_VALUE_BYTES / 2;
const ORPHAN_CHECK_MS = 250;

export interface SiteEgressParts extends Pick<FeatureParts, "clock" | "logger" | "roster" | "inbox"> {
  readonly state: SiteState;
  readonly handover: Pick<Handover, "saw">;
  readonly requester: Pick<Requester, "failAt">;
}

export class SiteEgress implements Router {
  readonly #parts: SiteEgressParts;
  #lastNumber = 0;
  /** A multicast of this member's would have left the site, had a gateway been known. */
  #stranded = false;
  #cancelTimer: (() => void) | undefined;

  constructor(parts: SiteEgressParts) {
    this.#parts = parts;
  }

  get throttled(): boolean {
    return this.#parts.state.gateway?.throttled ?? false;
  }

  crosses(scope: string, type: string, destination: Destination | undefined): boolean {
    const { state: { table }, roster } = this.#parts;
    if (destination ? destination.reach === RouteKind.home : scope !== ROOT_SCOPE) return false;
    if (table) return table.sites.some(({ types }) => types?.includes(type) ?? true);
    this.#stranded ||= roster.self.site === undefined;
    return roster.self.site !== undefined;
  }

  stamp({ scope, lane }: WindowKey, mode: Mode, destination: Destination | undefined): RouteHeader | undefined {
    const { state, roster } = this.#parts;
    if (scope === ROOT_SCOPE && lane === Lane.messages) destination ??= EVERYWHERE;
    if (!destination || destination.reach === RouteKind.home) return undefined;
    // With a `site`, a member stamps even before it knows of a gateway, which may have started a moment ago.
    if (!state.table && (roster.self.site === undefined || mode === Mode.unordered)) {
      this.#stranded = true;
      return undefined;
    }
    return { ...destination, number: ++this.#lastNumber, loose: mode === Mode.unreliable };
  }

  /** The way to a member that is not in the view, if it is at a site that a bridge lists. */
  destinationOf({ id, site }: Member): Destination | undefined {
    const { state, roster } = this.#parts;
    if (site === undefined || !state.backlogs.has(site) || roster.get(id)) return undefined;
    return { reach: RouteKind.member, site, member: id };
  }

  resolve({ site, master }: SiteAddress): Destination | Member | undefined {
    const { state: { table, backlogs, candidates }, roster } = this.#parts;
    if (backlogs.has(site)) return { reach: master ? RouteKind.master : RouteKind.site, site, member: "" };
    const home = site === (table?.home ?? roster.self.site);
    if (home && (!master || candidates.length > 0)) return master ? candidates[0] : undefined;
    const remedy = table && !home ? suggestion(site, [...backlogs.keys()]) : "no member of this group runs a bridge";
    throw new MusterError("unreachable", `There is no way to ${master ? "the master of " : ""}"${site}": ${remedy}`);
  }

  keep(origin: Member, { reach, site, number, loose }: RouteHeader, bytes: Uint8Array): void {
    const { state, handover, roster: { self }, clock } = this.#parts;
    const { table, gateway, backlogs } = state;
    const own = origin === self;
    if (!table && own) this.#stranded = true;
    if (!table || (!gateway && !own)) return;
    if (!loose) handover.saw(origin.id, number);
    if (bytes.length > LARGEST_PARCEL_BYTES || (reach !== RouteKind.everywhere && !backlogs.has(site))) {
      const reason = bytes.length > LARGEST_PARCEL_BYTES ? "it is over 128 MiB" : "no bridge lists that site any more";
      for (const name of own ? site ? [site] : backlogs.keys() : []) {
        reportLoss(this.#parts, name, [bytes], { code: "unreachable", reason, delivered: "no" });
      }
      return;
    }
    // A copy, since a handler may write into what it is given.
    let copy: Uint8Array | undefined;
    for (const { name, types } of table.sites) {
      if (reach === RouteKind.everywhere ? types?.length === 0 : name !== site) continue;
      const parcel = types && reach === RouteKind.everywhere ? keepTypes(bytes, types) : copy ??= copyBytes(bytes);
      if (!parcel) continue;
      const entry = { number, parcel, since: clock.now() };
      if (loose) gateway?.hooks.loose(name, origin, parcel);
      else if (backlogs.get(name)!.add(origin, entry)) gateway?.hooks.added();
      else this.#lose(name, origin.id, [entry], "the backlog for it was full");
    }
    this.watchOrphans();
  }

  /** Only once a gateway is known does it show that this group is a site, and that earlier multicasts were missed. */
  warnOfStranded({ home, sites }: SiteTable): void {
    if (this.#stranded && sites.some(({ types }) => types?.length !== 0)) {
      const what = `What this member multicast before it knew of a gateway stayed at the site "${home}"`;
      this.#parts.logger.warn(`${what}: start a gateway first, or wait for "site-up" before sending`);
    }
    this.#stranded = false;
  }

  trim(site: string, upTo: Positions, lost: string | undefined): void {
    const backlog = this.#parts.state.backlogs.get(site);
    for (const [id, number] of backlog ? upTo : []) {
      const entries = backlog!.trim(id, number, lost !== undefined);
      if (lost !== undefined) this.#lose(site, id, entries, lost);
    }
  }

  /** Gives up all that this member keeps for a site. */
  abandon(site: string, reason: string): void {
    const { streams } = this.#parts.state.backlogs.get(site)!;
    this.trim(site, [...streams].map(([id, { entries }]) => [id, entries.peek(entries.length - 1)!.number]), reason);
  }

  /** Without a master, each member keeps its own parcels for the next gateway, and applies the limits itself. */
  watchOrphans(): void {
    const { state: { table, candidates, backlogs }, clock } = this.#parts;
    if (candidates.length > 0) return;
    for (const [site, backlog] of backlogs) {
      const upTo = backlog.overdue(clock.now() - table!.holdMs, table!.backlogBytes);
      this.trim(site, upTo, "this site has no master: it needs a member that runs a bridge, and its quorum");
      if (backlog.bytes === 0) continue;
      this.#cancelTimer ??= clock.after(ORPHAN_CHECK_MS, () => {
        this.#cancelTimer = undefined;
        this.watchOrphans();
      });
    }
  }

  stop(): void {
    this.#cancelTimer?.();
    this.#cancelTimer = () => {};
  }

  /** Another gateway, or this one before, may have sent them, so it is never certain that they did not arrive. */
  #lose(site: string, origin: string, entries: readonly Entry[], reason: string): void {
    const { state, roster, logger } = this.#parts;
    const parcels = entries.map(({ parcel }) => parcel);
    const count = parcels.reduce((sum, parcel) => sum + countMessages(parcel), 0);
    state.backlogs.get(site)!.undelivered += count;
    if (origin === roster.self.id) {
      reportLoss(this.#parts, site, parcels, { code: "unreachable", reason, delivered: "maybe" });
    } else if (count > 0 && !roster.get(origin)) {
      logger.warn(`Gave up ${count} messages for the site "${site}", from a member that has left: ${reason}`);
    }
  }
}

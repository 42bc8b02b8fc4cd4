/**
 * A bridge's work in one connection of its channel. As a candidate it does nothing. As the master it holds the links,
 * which outlast a view change, and a `MasterEpoch`, which does not.
 */
import type { Member } from "../api/member.ts";
import type { RelayStats } from "../api/sites.ts";
import { MusterError, reasonOf } from "../base/errors.ts";
import { type GatewayHooks, type GatewayHost, LARGEST_PARCEL_BYTES } from "../channel/gateway.ts";
import { guardCallback } from "../base/guard.ts";
import type { LinkPacket } from "./link/batch.ts";
import { PacketRouter } from "./link/router.ts";
import { MasterEpoch } from "./master_epoch.ts";
import type { BridgeSettings } from "./options.ts";
import { WINDOW_BYTES } from "./outbound.ts";
import { PacketReassembly } from "./reassembly.ts";
import type { SiteCounters } from "./site_exchange.ts";
import { decodeSiteMessage, type SiteMessage } from "./site_message.ts";

/** A fault that goes on is raised again after this long. */
const REPORT_AGAIN_MS = 60_000;
const MOST_PROBLEMS = 64;
const ASK_AGAIN_MS = 250;
/** Room for the largest parcel that any site sends, so that one which is too large here can be refused by name. */
const REASSEMBLY_BYTES = LARGEST_PARCEL_BYTES + 2 * WINDOW_BYTES;

export class GatewaySession implements GatewayHooks {
  readonly gatewayHost: GatewayHost;
  /** Present while this member is the master. */
  router: PacketRouter | undefined;
  stopped = false;
  readonly #settings: BridgeSettings;
  readonly #counts = new Map<string, SiteCounters>();
  readonly #reassemblies = new Map<string, PacketReassembly>();
  readonly #reportedAt = new Map<string, number>();
  /** Those who wait for a site's roster. With none, they are to stop. */
  readonly #rosterWaiters = new Set<(site?: string, roster?: SiteMessage["roster"]) => void>();
  #epoch: MasterEpoch | undefined;

  constructor(gatewayHost: GatewayHost, settings: BridgeSettings) {
    this.gatewayHost = gatewayHost;
    this.#settings = settings;
  }

  get settled(): boolean {
    return this.#epoch?.settled ?? true;
  }

  get links(): RelayStats["links"] {
    return this.router?.stats ?? {};
  }

  countsOf(site: string): SiteCounters & { readonly behind: boolean } {
    const behind = this.#epoch?.exchanges.get(site)?.isBehind(this.gatewayHost.clock.now()) ?? false;
    return { ...this.#countersOf(site), behind };
  }

  #countersOf(site: string): SiteCounters {
    if (!this.#counts.has(site)) this.#counts.set(site, { sentBytes: 0, resentBytes: 0, receivedBytes: 0 });
    return this.#counts.get(site)!;
  }

  changed(): void {
    const { gatewayHost } = this;
    this.#epoch?.end();
    this.#epoch = undefined;
    if (gatewayHost.master !== gatewayHost.self || this.stopped) {
      this.router?.close();
      this.router = undefined;
      this.#reassemblies.clear();
      return;
    }
    const router = this.router ??= this.#openLinks();
    if (gatewayHost.leading) {
      this.#epoch = new MasterEpoch(
        { gatewayHost, router, settings: this.#settings },
        (site) => this.#countersOf(site),
      );
    }
  }

  added(): void {
    this.#epoch?.wake();
  }

  loose(site: string, origin: Member, parcel: Uint8Array): void {
    this.#epoch?.exchanges.get(site)?.sendLoose(origin, parcel);
  }

  stop(): void {
    this.stopped = true;
    this.changed();
    for (const answer of [...this.#rosterWaiters]) answer();
  }

  /** Asks a site for its members, again and again. Resolves with nothing if it has not answered in time. */
  rosterOf(site: string, timeoutMs: number): Promise<SiteMessage["roster"]> {
    const { clock } = this.gatewayHost;
    return new Promise((resolve) => {
      const answer = (from = site, roster?: SiteMessage["roster"]): void => {
        if (from !== site) return;
        this.#rosterWaiters.delete(answer);
        cancelDeadline();
        cancelRepeat();
        resolve(roster);
      };
      const ask = (): void => {
        this.#epoch?.exchanges.get(site)?.write({ census: true });
        cancelRepeat = clock.after(ASK_AGAIN_MS, ask);
      };
      const cancelDeadline = clock.after(timeoutMs, () => answer());
      let cancelRepeat: () => void;
      this.#rosterWaiters.add(answer);
      ask();
    });
  }

  #openLinks(): PacketRouter {
    const { gatewayHost } = this;
    const { table, routes, limits, fetch } = this.#settings;
    const fail = (cause: unknown): void => gatewayHost.fail(cause);
    const context = { fail, clock: gatewayHost.clock, random: () => gatewayHost.random(), fetch, report: this.#report };
    return new PacketRouter(table.home, routes, context, limits, {
      deliver: guardCallback((packet: LinkPacket) => this.#deliver(packet), fail),
      room: () => this.#epoch?.wake(),
    });
  }

  /** Between epochs a packet is dropped. The next epoch's first messages make its sender start again. */
  #deliver(packet: LinkPacket): void {
    const { clock, view, self } = this.gatewayHost;
    const site = packet.from;
    const exchange = this.#epoch?.exchanges.get(site);
    if (!exchange) return;
    if (!this.#reassemblies.has(site)) this.#reassemblies.set(site, new PacketReassembly(REASSEMBLY_BYTES));
    const body = this.#reassemblies.get(site)!.add(packet, clock.now());
    if (!body) return;
    let message: SiteMessage;
    try {
      message = decodeSiteMessage(body, site);
    } catch (error) {
      return this.#report(reasonOf(error));
    }
    exchange.receive(message, clock.now());
    if (message.census) exchange.write({ roster: { master: self.id, members: view!.members } });
    for (const answer of message.roster ? [...this.#rosterWaiters] : []) answer(site, message.roster);
    this.#epoch!.wake();
  }

  readonly #report = (problem: string): void => {
    const now = this.gatewayHost.clock.now();
    for (const [known, at] of this.#reportedAt) if (now - at >= REPORT_AGAIN_MS) this.#reportedAt.delete(known);
    if (this.stopped || this.#reportedAt.has(problem) || this.#reportedAt.size >= MOST_PROBLEMS) return;
    this.#reportedAt.set(problem, now);
    this.gatewayHost.report(new MusterError("relay-failed", problem));
  };
}

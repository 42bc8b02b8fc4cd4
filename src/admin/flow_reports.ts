/**
 * Credit passes between one sender and one receiver, so no third member can see who holds whom back, or why a member
 * left that was evicted. The members that run `admin` therefore tell each other, in a scope of their own.
 *
 * A report is unreliable, so it needs no credit and never waits. It is repeated each second while there is something
 * to tell, and lapses soon after the last. A group that is well sends none.
 */
import { z } from "zod";
import type { Member } from "../api/member.ts";
import type { Channel } from "../channel/channel.ts";
import { WIRE_LIMITS } from "../wire/limits.ts";
import { type Monitored, viewOf } from "./status.ts";

const SCOPE = "$admin";
/** One report may be lost. */
const LAPSE_MS = 2500;

/** What one member has seen of the flow of messages in the last few seconds. */
export interface FlowReport {
  /** The ids of the members that its sends have been waiting for. */
  readonly waitingFor: readonly string[];
  /** Whether its own handlers have been behind. */
  readonly behind: boolean;
  /** The sites for which it, as the master, holds senders back. */
  readonly sites: readonly string[];
  /** The ids of the members that it has just evicted. */
  readonly evicted: readonly string[];
}

const names = z.array(z.string().max(WIRE_LIMITS.nameLength)).max(WIRE_LIMITS.members);
const schema: z.ZodType<FlowReport> = z.object({
  waitingFor: names,
  behind: z.boolean(),
  sites: names,
  evicted: names,
});

export class FlowReports {
  readonly #channel: Monitored;
  readonly #heard: (from: Member, report: FlowReport) => void;
  readonly #latest = new Map<string, { readonly report: FlowReport; readonly atMs: number }>();
  readonly #multicast: ((report: FlowReport) => void) | undefined;

  /** `heard` gets every report, this member's own included. */
  constructor(channel: Monitored & Partial<Pick<Channel, "scope">>, heard: (from: Member, report: FlowReport) => void) {
    this.#channel = channel;
    this.#heard = heard;
    channel.watch("view", ({ left }) => left.forEach(({ id }) => this.#latest.delete(id)));
    channel.watch("disconnected", () => this.#latest.clear());
    // With no declared types, so that what a later release adds here raises no `invalid`.
    const scope = unlessRefused(() => channel.scope?.(SCOPE));
    scope?.on("flow", ({ from, data }) => {
      const report = schema.safeParse(data).data;
      if (report) this.#keep(from, report);
    });
    this.#multicast = scope && ((report) => scope.trySend("flow", report, { delivery: "unreliable" }));
  }

  /** The reports that have not lapsed, by the id of their member. */
  get current(): Map<string, FlowReport> {
    const sinceMs = this.#channel.clock.now() - LAPSE_MS;
    return new Map([...this.#latest].filter(([, { atMs }]) => atMs >= sinceMs).map(([id, { report }]) => [id, report]));
  }

  /** Takes this member's own report, and passes it on unless all is well. */
  publish(report: FlowReport): void {
    const { waitingFor, behind, sites, evicted } = report;
    if (!viewOf(this.#channel)) return;
    this.#keep(this.#channel.self, report);
    if (behind || waitingFor.length + sites.length + evicted.length > 0) {
      unlessRefused(() => this.#multicast?.(report));
    }
  }

  #keep(from: Member, report: FlowReport): void {
    if (!viewOf(this.#channel)?.has(from)) return;
    this.#latest.set(from.id, { report, atMs: this.#channel.clock.now() });
    this.#heard(from, report);
  }
}

/** A channel that is leaving or closed refuses scopes and sends, and a layer may refuse a report. The page works on. */
function unlessRefused<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

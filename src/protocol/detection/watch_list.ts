/**
 * Whom a member of a large view listens for, and whom it reports to.
 *
 * While all is well that is only its watchers. One that finds a watcher quiet warns everybody, and they then ask that
 * member themselves. So each suspicion is first-hand, as in a small view, and is ready when the watchers' is. A member
 * also listens for those that it waits for. One that misses several watchers may be cut off, and listens for all.
 */
import type { Context } from "../common/context.ts";
import { type Health, isQuiet, silentSince } from "./health.ts";

/** What else a member has to do with the others. */
export interface Dealings {
  /** The first member that it believes alive, which may be itself. */
  readonly leader: string;
  /** Whether it is in a view change, or needs one. */
  readonly needsRound: boolean;
  waitsFor(id: string): boolean;
}

/** This many failed watchers may be a split. */
const SEVERAL = 2;
/** Whoever has something to report repeats it at each heartbeat, so after this many it has no longer. */
const GOSSIP_LIFE = 2.5;

export class WatchList {
  readonly #watchers: ReadonlySet<string>;
  readonly #context: Context;
  readonly #members: ReadonlyMap<string, Health>;
  #warnsAll = false;
  #watchesAll = false;
  #cutOff = false;
  /** The leader, while there is something to tell it. */
  #reportsTo: string | undefined;
  #suspectedByOthers = new Set<string>();

  constructor(context: Context, members: ReadonlyMap<string, Health>, watchers: ReadonlySet<string>) {
    this.#context = context;
    this.#members = members;
    this.#watchers = watchers;
  }

  /** Whether a member gets a heartbeat from this one now. */
  informs(id: string): boolean {
    return this.#warnsAll || this.#watchers.has(id) || id === this.#reportsTo;
  }

  /** Only a watcher can tell a dead member's port from a restarting proxy, since it would still get heartbeats. */
  trustsRefusal(id: string): boolean {
    return this.#watchesAll || this.#watchers.has(id);
  }

  /** Whether there are signs that a member fell silent before this one began to listen for it. */
  isCorroborated(id: string): boolean {
    return !this.#watchers.has(id) && (this.#cutOff || this.#suspectedByOthers.has(id));
  }

  /** Decides who is watched from now on. Returns those of them to ask for a status. */
  review({ leader, needsRound, waitsFor }: Dealings): string[] {
    const context = this.#context;
    const { heartbeatMs, suspectMs } = context.settings;
    const all = [...this.#members.values()];
    const failing = all.filter((health) => isQuiet(health, context) || health.verdict);
    const failedWatchers = failing.filter(({ info, verdict }) => this.#watchers.has(info.id) && verdict !== "left");
    const warnedOf = this.#readGossip();
    this.#warnsAll = failedWatchers.length > 0;
    this.#watchesAll = failedWatchers.length >= SEVERAL || failing.some(({ verdict }) => verdict === "departed");
    this.#cutOff = failedWatchers.filter(({ suspected }) => suspected).length >= SEVERAL;
    this.#reportsTo = needsRound || failing.length > 0 ? leader : undefined;
    const watchesAll = this.#watchesAll || this.#reportsTo === context.self.id;

    const toAsk: string[] = [];
    for (const health of all) {
      const { id } = health.info;
      if (this.#watchers.has(id) || health.verdict) continue;
      const matters = watchesAll || id === this.#reportsTo || warnedOf.has(id) || isQuiet(health, context) ||
        waitsFor(id);
      health.watchedSince = matters ? health.watchedSince ?? context.now : undefined;
      const lastAt = Math.max(silentSince(health), health.askedAt ?? -Infinity);
      if (!context.due(lastAt + Math.min(heartbeatMs, suspectMs / 10))) continue;
      health.askedAt = context.now;
      toAsk.push(id);
    }
    return toAsk;
  }

  /** Returns the members that others find quiet. */
  #readGossip(): Set<string> {
    const { now, settings } = this.#context;
    const quiet = new Set<string>();
    this.#suspectedByOthers.clear();
    for (const [id, health] of this.#members) {
      if (!health.gossip) continue;
      if (!this.#watchers.has(id) && now - health.gossipAt! > GOSSIP_LIFE * settings.heartbeatMs) {
        health.gossip = undefined;
      }
      for (const other of health.gossip?.quiet ?? []) quiet.add(other);
      for (const other of health.gossip?.suspects ?? []) this.#suspectedByOthers.add(other);
    }
    return quiet;
  }
}

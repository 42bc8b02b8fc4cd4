/** Tracks which members of the view are alive, and which can hear each other. */
import type { Ballot } from "../../wire/ballot.ts";
import type { EpochSide, Gossip, MemberInfo } from "../../wire/control.ts";
import type { Context } from "../common/context.ts";
import { type Health, isQuiet, silentSince, type Verdict } from "./health.ts";
import { WatchList } from "./watch_list.ts";
import { watchersOf } from "./watchers.ts";

/** What a member's own lateness adds to its timeout wears off over this many times as long. */
const RECOVERY = 4;

export class FailureDetector {
  readonly #context: Context;
  readonly #members = new Map<string, Health>();
  #accused = false;
  #watchList: WatchList | undefined;
  #unwellUntil = -Infinity;

  constructor(context: Context) {
    this.#context = context;
  }

  /** Present in a view that is too large for all to watch all. */
  get watchList(): WatchList | undefined {
    return this.#watchList;
  }

  /** The first member that this one believes alive. */
  get leader(): string {
    return this.#context.epoch.members.find(({ id }) => this.isHealthy(id))!.id;
  }

  /** Starts the context's new epoch. Only what is known of the members of `side` is kept. */
  enter(side: EpochSide): void {
    const { epoch, self, now } = this.#context;
    const stayed = new Set(side.members);
    const watchers = watchersOf(self.id, epoch.members);
    this.#watchList = watchers && new WatchList(this.#context, this.#members, watchers);
    for (const id of this.#members.keys()) if (!stayed.has(id)) this.#members.delete(id);
    for (const info of epoch.members) {
      if (info.id === self.id) continue;
      const before = this.#members.get(info.id);
      const verdict = before?.verdict === "left" || before?.verdict === "crashed" ? before.verdict : undefined;
      const health = before ?? { heardAt: now, suspected: false, announced: false };
      const watchedSince = before?.watchedSince ?? (watchers?.has(info.id) === false ? undefined : now);
      this.#members.set(info.id, { ...health, info, watchedSince, verdict, gossip: undefined });
    }
  }

  heard(id: string, epoch: Ballot): void {
    const health = this.#members.get(id);
    if (!health) return;
    health.heardAt = this.#context.now;
    health.suspected = false;
    if (!health.verdict) health.announced = false;
    if (epoch > this.#context.ballot) this.condemn(id, "departed");
  }

  /** Takes in what a member of this epoch says of the others. */
  hearGossip(id: string, gossip: Gossip | undefined): void {
    const health = this.#members.get(id);
    if (!health) return;
    health.gossip = gossip;
    health.gossipAt = this.#context.now;
    for (const left of gossip?.left ?? []) this.condemn(left, "left");
    for (const crashed of gossip?.crashed ?? []) this.condemn(crashed, "crashed");
  }

  condemn(id: string, verdict: Verdict): void {
    const health = this.#members.get(id);
    if (!health || (health.verdict && verdict !== "left")) return;
    health.verdict = verdict;
    if (verdict !== "crashed") return;
    this.#accused = true;
    this.announce(id);
  }

  /** Whoever is at `address` now, it is not a member that was last heard before `time`. */
  condemnAt(address: string, time: number, except?: string): void {
    for (const [id, { info, heardAt }] of this.#members) {
      if (info.address === address && id !== except && heardAt <= time) this.condemn(id, "crashed");
    }
  }

  /** Nothing listens at `address`. */
  refused(address: string): void {
    for (const [id, { info }] of this.#members) {
      if (info.address === address && this.#watchList?.trustsRefusal(id) !== false) this.condemn(id, "crashed");
    }
  }

  /** Tells the application, once, that a member is suspected. */
  announce(id: string): void {
    const health = this.#members.get(id);
    if (!health || health.announced || health.verdict === "left") return;
    health.announced = true;
    this.#context.emit({ kind: "suspect", id });
  }

  /**
   * This member did not run for `durationMs`, so that silence says nothing about the others. One that is late again and
   * again also reads and answers late, so it waits up to twice as long, as in Lifeguard (Dadgar et al., DSN 2018).
   */
  excuse(durationMs: number): void {
    const { now, settings } = this.#context;
    for (const health of this.#members.values()) {
      health.heardAt = Math.min(health.heardAt + durationMs, now);
      if (health.watchedSince !== undefined) health.watchedSince = Math.min(health.watchedSince + durationMs, now);
    }
    const leftMs = Math.max(this.#unwellUntil - (now - durationMs), 0);
    const addedMs = RECOVERY * Math.min(durationMs, settings.suspectMs / 4);
    this.#unwellUntil = now + Math.min(leftMs + addedMs, RECOVERY * settings.suspectMs);
  }

  /** Looks for silence. True when there is a new accusation, which the others should hear at once. */
  poll(): boolean {
    const context = this.#context;
    const { suspectMs } = context.settings;
    const patienceMs = Math.max(this.#unwellUntil - context.now, 0) / RECOVERY;
    for (const [id, health] of this.#members) {
      if (health.suspected || health.verdict) continue;
      this.#checkLink(health);
      const timeoutMs = this.#watchList?.isCorroborated(id) ? suspectMs / 3 : suspectMs;
      if (!context.due(silentSince(health) + timeoutMs + patienceMs)) continue;
      this.#accused = health.suspected = true;
      this.announce(id);
    }
    const accused = this.#accused;
    this.#accused = false;
    return accused;
  }

  isHealthy(id: string): boolean {
    const health = this.#members.get(id);
    return health ? !health.suspected && !health.verdict : id === this.#context.self.id;
  }

  /** Whether a member's exclusion is news of a failure, and not of its own choice. */
  hasFailed(id: string): boolean {
    const verdict = this.#members.get(id)?.verdict;
    return verdict !== "left" && verdict !== "departed";
  }

  hasLeft(id: string): boolean {
    return this.#members.get(id)?.verdict === "left";
  }

  /** The members that have missed two heartbeats. */
  overdue(): MemberInfo[] {
    const { now, settings } = this.#context;
    return this.#select((health) => !health.verdict && now - silentSince(health) > 2 * settings.heartbeatMs);
  }

  /** What to tell the others, when there is anything. */
  gossip(): Gossip | undefined {
    if (!this.#some(this.#isAmiss)) return undefined;
    const ids = (test: (health: Health) => boolean) => this.#select(test).map((info) => info.id);
    return {
      suspects: ids((health) => health.suspected),
      quiet: ids(this.#isQuiet),
      crashed: ids((health) => health.verdict === "crashed"),
      left: ids((health) => health.verdict === "left"),
    };
  }

  /**
   * The members that this one, as leader, would keep: all alive, and no two deaf to each other.
   *
   * Of a pair that cannot talk, the one with more bad links goes, or else the younger. Links that are only quiet so
   * far count too, because the timeouts against one cut-off member do not all pass at the same moment.
   */
  survivors(): readonly MemberInfo[] {
    const { epoch, self } = this.#context;
    if (!this.#some((health) => health.suspected || health.gossip !== undefined || this.#isAmiss(health))) {
      return epoch.members;
    }
    const kept = new Map(epoch.members.filter(({ id }) => this.isHealthy(id)).map((member) => [member.id, member]));
    const dead = this.#badLinks(kept, "suspects");
    const quiet = dead.size > 0 ? this.#badLinks(kept, "quiet") : dead;
    const badness = (id: string) => quiet.get(id)?.size ?? 0;
    for (;;) {
      const involved = dead.size > 0 ? [...kept.keys()].filter((id) => id !== self.id && dead.get(id)?.size) : [];
      if (involved.length === 0) return [...kept.values()];
      const worst = involved.reduce((a, b) => badness(b) >= badness(a) ? b : a);
      kept.delete(worst);
      for (const links of [dead, quiet]) for (const other of links.get(worst) ?? []) links.get(other)!.delete(worst);
    }
  }

  /** The fault may lie with one connection, which there is still time to replace. */
  #checkLink(health: Health): void {
    const context = this.#context;
    const { suspectMs, heartbeatMs } = context.settings;
    const unheard = health.gossip?.quiet.includes(context.self.id);
    if (!unheard && !context.due(silentSince(health) + (suspectMs + heartbeatMs) / 2)) return;
    if (!context.due((health.reportedAt ?? -Infinity) + suspectMs / 8)) return;
    health.reportedAt = context.now;
    context.silences.push({ kind: "quiet", address: health.info.address });
  }

  /** For each of `members`, the others that it names in `list` or that name it. */
  #badLinks(members: ReadonlyMap<string, unknown>, list: "suspects" | "quiet"): Map<string, Set<string>> {
    const links = new Map<string, Set<string>>();
    const link = (a: string, b: string) => links.set(a, (links.get(a) ?? new Set<string>()).add(b));
    for (const id of members.keys()) {
      const gossip = id === this.#context.self.id ? this.gossip() : this.#members.get(id)!.gossip;
      for (const other of gossip?.[list] ?? []) {
        if (other === id || !members.has(other)) continue;
        link(id, other);
        link(other, id);
      }
    }
    return links;
  }

  readonly #isQuiet = (health: Health): boolean => isQuiet(health, this.#context);
  readonly #isAmiss = (health: Health): boolean => health.verdict !== undefined || this.#isQuiet(health);

  #some(test: (health: Health) => boolean): boolean {
    for (const health of this.#members.values()) if (test(health)) return true;
    return false;
  }

  #select(test: (health: Health) => boolean): MemberInfo[] {
    const selected: MemberInfo[] = [];
    for (const health of this.#members.values()) if (test(health)) selected.push(health.info);
    return selected;
  }
}

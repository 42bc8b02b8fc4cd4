import type { Member, View } from "../../api/member.ts";
import type { TopicStats } from "../../api/stats.ts";
import { knowsTopics, tooOldForTopics } from "../../compat/topics.ts";
import { ROOT_SCOPE, type ScopeRegistry } from "../../messaging/scopes/registry.ts";
import type { Interests } from "../../messaging/seams.ts";
import type { Cut, MemberInfo } from "../../wire/control.ts";
import type { Feature, FeatureParts } from "../feature.ts";
import { Announcer } from "./announcer.ts";
import { decodeControl, type InterestChange, promisesTopics, TOPICS_SIGNAL } from "./control.ts";
import { InterestTable, union } from "./interest_table.ts";
import type { Subscriptions } from "./subscriptions.ts";

export interface TopicsParts
  extends Pick<FeatureParts, "clock" | "timeouts" | "logger" | "meter" | "roster" | "seams" | "outbox" | "receiver"> {
  readonly discardOwn: boolean;
  readonly subscriptions: Subscriptions;
}

/**
 * Why the table does not say all that a member wants.
 *
 * - `awaited`: its topics are on their way, and messages for it wait for them.
 * - `late`: they took too long. Until they come it is sent everything, and filters that itself.
 * - `overflowed`: it has more than any member may. It is sent everything for as long as it stays.
 */
type Doubt = "awaited" | "late" | "overflowed";

/**
 * Topics, for one connection: who subscribes to what, and so whom a topic's message goes to.
 *
 * Interests travel in the unicast streams, which last exactly as long as two members stay in one group. So they need no
 * view change, and outlive any. Members that meet at a cut tell each other all of theirs. A member's note says whether
 * there is anything to wait for, so a group without topics sends nothing for them.
 */
export class Topics implements Feature, Interests {
  readonly #parts: TopicsParts;
  readonly #table = new InterestTable();
  readonly #announcer: Announcer;
  readonly #doubts = new Map<Member, Doubt>();
  /** The other members that have been met at a cut. */
  readonly #met = new Set<Member>();
  readonly #cancelTimers = new Map<Member, () => void>();
  #older: MemberInfo | undefined;

  constructor(parts: TopicsParts) {
    const { subscriptions, seams, receiver } = this.#parts = parts;
    this.#announcer = new Announcer(parts);
    for (const [scope, topics] of subscriptions.byScope()) for (const topic of topics) this.#own(scope, topic, true);
    subscriptions.listener = (scope, topic, wanted) => this.#own(scope, topic, wanted);
    seams.interests = this;
    receiver.listen(TOPICS_SIGNAL, (from, payload) => this.#hear(from, payload));
  }

  get certain(): boolean {
    return this.#doubts.size === 0;
  }

  audience(scope: string, topic: string): readonly Member[] {
    const subscribers = this.#table.subscribers(scope, topic);
    return this.certain ? subscribers : union(subscribers, [...this.#doubts.keys()]);
  }

  wants(member: Member, scope: string, topic: string): boolean | undefined {
    if (this.#table.subscribers(scope, topic).includes(member)) return true;
    const doubt = this.#doubts.get(member);
    return doubt === "awaited" ? undefined : doubt !== undefined;
  }

  covers(registry: ScopeRegistry, topic: string): boolean {
    return this.#parts.subscriptions.covers(registry, topic);
  }

  checkAllAnswer(): void {
    if (this.#older) throw tooOldForTopics(this.#older);
  }

  /** Resolves once every member knows of the subscriptions so far. Nothing if they do. */
  known(): Promise<void> | undefined {
    return this.#announcer.known();
  }

  stats(): TopicStats {
    const { subscriptions } = this.#parts;
    return { subscribed: subscriptions.size, known: this.#table.size };
  }

  note(): { readonly topics: true } | undefined {
    return this.#announcer.promises() ? { topics: true } : undefined;
  }

  onViewInstalled({ left }: View, members: readonly MemberInfo[]): void {
    this.#older = members.find((member) => !knowsTopics(member));
    for (const member of left) {
      this.#met.delete(member);
      this.#announcer.forget(member.id);
      this.#table.removeAll(member);
      this.#setDoubt(member, undefined);
    }
  }

  onCut({ members, notes }: Cut): void {
    const { roster, clock, timeouts } = this.#parts;
    const newcomers: string[] = [];
    members.forEach((info, rank) => {
      const { member } = roster.get(info.id)!;
      if (member === roster.self || this.#met.has(member) || !knowsTopics(info)) return;
      this.#met.add(member);
      newcomers.push(member.id);
      if (!promisesTopics(notes[rank])) return;
      this.#setDoubt(member, "awaited");
      this.#cancelTimers.set(member, clock.after(timeouts.suspect, () => this.#stopWaiting(member, "late")));
    });
    const ownNote = notes[members.findIndex(({ id }) => id === roster.self.id)];
    this.#announcer.meet(newcomers, newcomers.length > 0 && promisesTopics(ownNote));
  }

  stop(): void {
    this.#parts.subscriptions.listener = undefined;
    this.#announcer.stop();
    for (const cancel of this.#cancelTimers.values()) cancel();
  }

  #own(scope: string, topic: string, wanted: boolean): void {
    const { roster: { self }, discardOwn } = this.#parts;
    this.#announcer.changed(scope, topic, wanted);
    if (!wanted) this.#table.remove(self, scope, topic);
    else if (!discardOwn || scope !== ROOT_SCOPE) this.#table.add(self, scope, topic);
  }

  #hear(from: Member, payload: Uint8Array): void {
    const { outbox, meter } = this.#parts;
    const control = this.#met.has(from) ? decodeControl(payload) : undefined;
    if (!control) meter.dropped("malformed");
    else if ("topics" in control) this.#apply(from, control);
    else if (control.type === "synced") this.#announcer.answered(from.id, control.serial);
    else {
      outbox.signal(from.id, TOPICS_SIGNAL, { type: "synced", serial: control.serial });
      if (this.#doubts.has(from) && this.#doubts.get(from) !== "overflowed") this.#stopWaiting(from, undefined);
    }
  }

  #apply(from: Member, { type, scope, topics }: InterestChange): void {
    if (this.#doubts.get(from) === "overflowed") return;
    if (type === "remove") return topics.forEach((topic) => this.#table.remove(from, scope, topic));
    if (topics.every((topic) => this.#table.add(from, scope, topic))) return;
    this.#parts.logger.warn(`${from.name} subscribes to more topics than a member may, so it is sent all of them`);
    this.#table.removeAll(from);
    this.#stopWaiting(from, "overflowed");
  }

  #stopWaiting(member: Member, doubt: Doubt | undefined): void {
    this.#setDoubt(member, doubt);
    this.#parts.outbox.review();
  }

  #setDoubt(member: Member, doubt: Doubt | undefined): void {
    this.#cancelTimers.get(member)?.();
    this.#cancelTimers.delete(member);
    if (doubt) this.#doubts.set(member, doubt);
    else this.#doubts.delete(member);
  }
}

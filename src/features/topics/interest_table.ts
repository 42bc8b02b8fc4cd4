import type { Member } from "../../api/member.ts";
import { Quota } from "./quota.ts";
import { TopicMap } from "./topic_map.ts";

/** Never changed in place, so a send may keep one. */
type TopicMembers = readonly Member[];

const NOBODY: TopicMembers = [];

/** Who in the view subscribes to what. It is kept by topic, so a send costs the same whatever the size of the view. */
export class InterestTable {
  readonly #byScope = new Map<string, TopicMap<TopicMembers>>();
  /** `alone` is shared by all topics that have only this subscriber. */
  readonly #byMember = new Map<Member, { readonly quota: Quota; readonly alone: TopicMembers }>();

  /** How many pairs of a member and a topic it holds. */
  get size(): number {
    return [...this.#byMember.values()].reduce((sum, { quota }) => sum + quota.count, 0);
  }

  subscribers(scope: string, topic: string): TopicMembers {
    return this.#byScope.get(scope)?.match(topic, union) ?? NOBODY;
  }

  /** False, with nothing added, if the member is at its limit. */
  add(member: Member, scope: string, topic: string): boolean {
    const topics = this.#byScope.get(scope) ?? new TopicMap<TopicMembers>();
    const others = topics.get(topic);
    if (others?.includes(member)) return true;
    if (!this.#byMember.has(member)) this.#byMember.set(member, { quota: new Quota(), alone: [member] });
    const { quota, alone } = this.#byMember.get(member)!;
    if (!quota.take(scope, topic)) return false;
    topics.set(topic, others ? others.concat(alone) : alone);
    this.#byScope.set(scope, topics);
    return true;
  }

  remove(member: Member, scope: string, topic: string): void {
    const topics = this.#byScope.get(scope);
    const subscribers = topics?.get(topic);
    if (!topics || !subscribers?.includes(member)) return;
    topics.set(topic, subscribers.length > 1 ? subscribers.filter((other) => other !== member) : undefined);
    if (topics.size === 0) this.#byScope.delete(scope);
    const { quota } = this.#byMember.get(member)!;
    quota.release(scope, topic);
    if (quota.count === 0) this.#byMember.delete(member);
  }

  removeAll(member: Member): void {
    for (const [scope, topics] of this.#byScope) {
      for (const topic of topics.keys()) {
        if (!this.#byMember.has(member)) return;
        this.remove(member, scope, topic);
      }
    }
    this.#byMember.delete(member);
  }
}

export function union(a: TopicMembers, b: TopicMembers): TopicMembers {
  return a === b ? a : a.concat(b.filter((member) => !a.includes(member)));
}

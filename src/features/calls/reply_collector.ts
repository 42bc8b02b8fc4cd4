/** The answers to one call or acknowledged message, and whether they are enough. */
import type { Member } from "../../api/member.ts";
import type { AckOptions, Result } from "../../api/message.ts";
import { isMajority } from "../../base/majority.ts";

/** What makes a quorum in one epoch: this many members, or with `voters` a majority of those. */
export interface QuorumRule {
  readonly size: number;
  readonly voters: readonly string[] | undefined;
}

export class ReplyCollector {
  readonly results: Result<unknown>[];
  readonly #until: AckOptions["until"];
  readonly #self: string;
  #quorum: QuorumRule;
  /** By index in `results`: the cut that placed the message at that member, where one did. */
  readonly #places: (string | undefined)[] = [];
  #pending: number;
  #ok = 0;

  constructor(members: readonly Member[], until: AckOptions["until"], self: string, quorum: QuorumRule) {
    this.results = members.map((member) => ({ member, status: "pending" }));
    this.#pending = members.length;
    this.#until = until;
    this.#self = self;
    this.#quorum = quorum;
  }

  /** Whether no further answer could change the outcome. */
  get complete(): boolean {
    if (this.#pending === 0) return true;
    if (this.#until === "quorum") return this.durable || !["ok", "pending"].includes(this.own!.status);
    return this.#until === "first" ? this.#ok > 0 : this.#until === "majority" && this.#ok > this.results.length / 2;
  }

  get own(): Result<unknown> | undefined {
    return this.results[this.#indexOf(this.#self)];
  }

  get durable(): boolean {
    if (this.own?.status !== "ok") return false;
    const { size, voters } = this.#quorum;
    return voters ? isMajority(voters, (id) => this.#confirms(this.#indexOf(id))) : this.confirmations >= size;
  }

  /** How many voters have delivered the message at the same place in the order as this member. */
  get confirmations(): number {
    return this.results.filter((_, index) => this.#confirms(index)).length;
  }

  get awaited(): Member[] {
    return this.results.filter(({ status }) => status === "pending").map(({ member }) => member);
  }

  awaits(id: string): boolean {
    return this.results[this.#indexOf(id)]?.status === "pending";
  }

  /** Only a member's first result counts. */
  add(result: Result<unknown>, placedBy?: string): void {
    const index = this.#indexOf(result.member.id);
    if (this.results[index]?.status !== "pending") return;
    this.results[index] = result;
    this.#places[index] = placedBy;
    this.#pending--;
    if (result.status === "ok") this.#ok++;
  }

  /** Takes out a member that the message was not for. False if it stays: a quorum is of all members. */
  excuse(id: string): boolean {
    if (this.#until === "quorum" || !this.awaits(id)) return false;
    const index = this.#indexOf(id);
    this.results.splice(index, 1);
    this.#places.splice(index, 1);
    this.#pending--;
    return true;
  }

  /** The message has yet to be sent to anybody, and now goes to these members, under this quorum. */
  moveTo(members: readonly Member[], quorum: QuorumRule): void {
    this.#quorum = quorum;
    for (const member of members.filter(({ id }) => !this.awaits(id))) {
      const index = this.#indexOf(member.id);
      this.results[index < 0 ? this.results.length : index] = { member, status: "pending" };
      this.#pending++;
    }
  }

  #confirms(index: number): boolean {
    const result = this.results[index];
    const place = this.#places[this.#indexOf(this.#self)];
    return result?.status === "ok" && !result.member.observer && this.#places[index] === place;
  }

  #indexOf(id: string): number {
    return this.results.findIndex(({ member }) => member.id === id);
  }
}

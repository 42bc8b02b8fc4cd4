import { MusterError } from "../../base/errors.ts";
import { type Deferred, deferred } from "../../base/waiting.ts";
import type { FeatureParts } from "../feature.ts";
import { type InterestChange, pagesOf, TOPICS_SIGNAL } from "./control.ts";
import type { Subscriptions } from "./subscriptions.ts";

export interface AnnouncerParts extends Pick<FeatureParts, "clock" | "timeouts" | "roster"> {
  readonly outbox: Pick<FeatureParts["outbox"], "signalEach">;
  readonly subscriptions: Pick<Subscriptions, "byScope" | "size">;
}

/** The subscriptions that wait for one round. */
interface Wait extends Deferred {
  /** The round's. */
  readonly serial: number;
  readonly cancelTimer: () => void;
}

/**
 * Tells the other members of this one's topics, and says when they all know.
 *
 * It works in rounds: what has changed, and then a `sync` that each member answers. The next round waits for those
 * answers, while a change and its undoing cancel out. So what is held here and in the streams is bounded by the number
 * of topics, however fast they change and however slow a member is.
 */
export class Announcer {
  readonly #parts: AnnouncerParts;
  /** The ids of the members that are told. */
  readonly #listeners = new Set<string>();
  /** By id: the last `sync` that a member was sent, until it has answered. */
  readonly #unanswered = new Map<string, number>();
  /** By scope and topic, for the next round: whether it is now wanted. */
  readonly #changes = new Map<string, Map<string, boolean>>();
  #waits: Wait[] = [];
  #serial = 0;
  #scheduled = false;
  /** A note that promised no topics may be on its way to members that this one does not know yet. */
  #deniedTopics = false;

  constructor(parts: AnnouncerParts) {
    this.#parts = parts;
  }

  changed(scope: string, topic: string, wanted: boolean): void {
    if (this.#listeners.size === 0) return;
    const changes = this.#changes.get(scope) ?? new Map<string, boolean>();
    if (!changes.delete(topic)) changes.set(topic, wanted);
    if (changes.size > 0) this.#changes.set(scope, changes);
    else this.#changes.delete(scope);
    if (this.#scheduled || this.#unanswered.size > 0) return;
    this.#scheduled = true;
    this.#parts.clock.defer(() => {
      this.#scheduled = false;
      this.#advance();
    });
  }

  /** Resolves once every member knows of all changes so far. Nothing if they do. */
  known(): Promise<void> | undefined {
    if (this.#changes.size + this.#unanswered.size === 0 && !this.#deniedTopics) return undefined;
    const serial = this.#serial + (this.#changes.size > 0 ? 1 : 0);
    if (this.#waits.at(-1)?.serial !== serial) {
      const cancelTimer = this.#parts.clock.after(this.#parts.timeouts.call, () => this.#giveUp(wait));
      const wait: Wait = { ...deferred(), serial, cancelTimer };
      this.#waits.push(wait);
    }
    return this.#waits.at(-1)!.promise;
  }

  /** Whether this member's note is to promise topics. A cut always follows a note. */
  promises(): boolean {
    const any = this.#parts.subscriptions.size > 0;
    this.#deniedTopics ||= !any;
    return any;
  }

  /** A cut has come, and with it the members that have yet to be told anything. `promised`: they expect that. */
  meet(newcomers: readonly string[], promised: boolean): void {
    const { subscriptions } = this.#parts;
    this.#deniedTopics = false;
    // The others first catch up, so that the changes from here on mean the same to all.
    if (newcomers.length > 0 && this.#changes.size > 0) this.#sendChanges();
    if (newcomers.length > 0 && (promised || subscriptions.size > 0)) {
      this.#send(newcomers, [...subscriptions.byScope()].flatMap(([scope, all]) => [...pagesOf("add", scope, all)]));
    }
    for (const id of newcomers) this.#listeners.add(id);
    this.#advance();
  }

  /** A member has left. Call `meet` next. */
  forget(id: string): void {
    this.#listeners.delete(id);
    this.#unanswered.delete(id);
  }

  answered(id: string, serial: number): void {
    if (this.#unanswered.get(id) !== serial) return;
    this.#unanswered.delete(id);
    this.#advance();
  }

  /** With no group there is nobody left to tell, so the waits end well. */
  stop(): void {
    this.#listeners.clear();
    this.#unanswered.clear();
    this.#changes.clear();
    this.#deniedTopics = false;
    this.#advance();
  }

  #advance(): void {
    if (this.#unanswered.size > 0) return;
    if (this.#listeners.size === 0) this.#changes.clear();
    const knownSerial = this.#changes.size > 0 ? this.#serial : Infinity;
    while (!this.#deniedTopics && this.#waits.length > 0 && this.#waits[0].serial <= knownSerial) {
      const { cancelTimer, resolve } = this.#waits.shift()!;
      cancelTimer();
      resolve();
    }
    if (this.#changes.size > 0) this.#sendChanges();
  }

  #sendChanges(): void {
    const pages = (type: InterestChange["type"]): InterestChange[] =>
      [...this.#changes].flatMap(([scope, changes]) => {
        const topics = [...changes.keys()].filter((topic) => changes.get(topic) === (type === "add"));
        return [...pagesOf(type, scope, topics)];
      });
    // Removals first, so that no member sees this one over its limit in between.
    this.#send([...this.#listeners], [...pages("remove"), ...pages("add")]);
    this.#changes.clear();
  }

  #send(to: readonly string[], pages: readonly InterestChange[]): void {
    const serial = ++this.#serial;
    for (const control of [...pages, { type: "sync", serial }]) {
      this.#parts.outbox.signalEach(to, TOPICS_SIGNAL, control);
    }
    for (const id of to) this.#unanswered.set(id, serial);
  }

  #giveUp(wait: Wait): void {
    this.#waits = this.#waits.filter((other) => other !== wait);
    const names = [...this.#unanswered.keys()].map((id) => this.#parts.roster.get(id)?.member.name).join(", ");
    const cause = names ? `${names} did not confirm it` : "a view change did not end";
    wait.reject(new MusterError("timeout", `Not subscribed, since ${cause} within "timeouts.call": try again`));
  }
}

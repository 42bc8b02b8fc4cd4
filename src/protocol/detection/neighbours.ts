/**
 * Finds the other groups of this cluster, and tells which can merge with ours.
 *
 * A group can merge only as a whole, and only when each of its members has exchanged a hello with each of ours. That
 * is what lets a one-way link end in a stable split: the merge that would be undone again is never tried.
 */
import { type Ballot, isFresh } from "../../wire/ballot.ts";
import type { Contact, ControlHeader, Hello } from "../../wire/control.ts";
import { WIRE_LIMITS } from "../../wire/limits.ts";
import type { Context } from "../common/context.ts";
import { AddressBook } from "./address_book.ts";
import { Founding } from "./founding.ts";
import { Regrouping } from "./regrouping.ts";

const MOST_STRANGERS = 4 * WIRE_LIMITS.members;
/** If every member of a larger epoch gave its roster, the bytes of a merge would grow with the cube of its size. */
const SMALL_ROSTER = 6;
/** What a stranger said holds for this many discovery intervals. */
const STRANGER_LIFE = 2.5;
/** One that keeps failing merges is left alone for at most this many. */
const LONGEST_SHUNNING = 32;

/** A member of another view. */
interface Stranger extends Contact {
  readonly revision: number | undefined;
  epoch: Ballot;
  heardAt: number;
  /** When it last answered a probe, which shows that the link works both ways. */
  confirmedAt: number;
  /** The epoch of ours whose every member it can talk with. */
  reaches: Ballot | undefined;
  /** How many merges it has let time out, and until when it is therefore not invited. */
  failures: number;
  shunnedUntil: number;
}

/** Another view of this cluster. */
export interface Group {
  readonly epoch: Ballot;
  readonly members: readonly Contact[];
}

export class Neighbours {
  readonly book: AddressBook;
  readonly founding: Founding;
  readonly regrouping: Regrouping;
  readonly #context: Context;
  readonly #strangers = new Map<string, Stranger>();
  readonly #groups = new Map<Ballot, Group>();
  /** Of the groups that precede ours, those whose first member has been told that we reach them all. */
  readonly #told = new Set<Ballot>();

  constructor(context: Context) {
    this.#context = context;
    this.book = new AddressBook(context);
    this.founding = new Founding(context, this.book);
    const sizeOf = (epoch: Ballot) => this.#reaches(epoch) ? this.#groups.get(epoch)!.members.length : undefined;
    this.regrouping = new Regrouping(context, sizeOf);
  }

  /**
   * Whether a connecting member may start a group, alone or with others that are connecting. It may not while a
   * running group could still take it in, since that group has the state.
   */
  get mayFound(): boolean {
    if (this.founding.overdue) return true;
    if (!this.founding.allows((id) => id === this.#context.self.id || this.#strangers.has(id))) return false;
    return [...this.#strangers.values()].every((stranger) => isFresh(stranger.epoch));
  }

  get alone(): boolean {
    return this.#strangers.size === 0;
  }

  /** How many other groups are known, whether or not they are ready to merge. */
  get groupCount(): number {
    return this.#groups.size;
  }

  /** Whether it is for `group`, and not for ours, to start the merge of the two. */
  precedesOurs({ epoch, members }: Group): boolean {
    const ours = this.#context.epoch;
    if (isFresh(epoch) !== isFresh(ours.ballot)) return isFresh(ours.ballot);
    if (members.length !== ours.members.length) return members.length > ours.members.length;
    return members[0].id < ours.members[0].id;
  }

  /** Starts the context's new epoch: what strangers said they reach is out of date, so its first member asks again. */
  enter(): void {
    const { epoch, self } = this.#context;
    this.#told.clear();
    this.regrouping.observe(new Map());
    this.book.wake();
    for (const [id, { address }] of this.#strangers) {
      if (epoch.ranks.has(id)) this.#strangers.delete(id);
      else if (epoch.members[0].id === self.id) this.book.hurry(address);
    }
  }

  /** Of a member of our view or of another, as far as it is known. */
  revisionOf(id: string): number | undefined {
    const { members, ranks } = this.#context.epoch;
    return (members[ranks.get(id) ?? -1] ?? this.#strangers.get(id))?.revision;
  }

  /** Asks a member of this view for a hello. Another process at its address answers too, which shows that it is dead. */
  probeMember({ id, address }: Contact): void {
    this.#probe(address, "", this.book.isSuggested(address) ? undefined : id);
  }

  receive(from: string, hello: Hello & ControlHeader): void {
    const context = this.#context;
    const { via, seeks, sentAt, echo } = hello;
    const intended = seeks === undefined || seeks === (echo === undefined ? context.self.id : from);
    if (intended && echo !== undefined) this.book.answered(via, from);
    if (intended && !context.epoch.ranks.has(from)) this.#meet(from, hello);
    if (sentAt === undefined) return;
    const answer = this.#hello(hello.epoch, intended && hello.knows !== context.ballot);
    context.send({ id: from, address: hello.address }, { ...answer, via, seeks, echo: sentAt });
  }

  /** Forgets strangers that have stopped, until they are heard again. */
  forget(test: (stranger: Contact) => boolean): void {
    for (const [id, stranger] of this.#strangers) if (test(stranger)) this.#strangers.delete(id);
  }

  /**
   * These strangers answered hellos and then let a merge time out. Every such attempt makes our group stand still, so
   * the pause before the next one doubles.
   */
  shun(ids: Iterable<string>): void {
    const { now, settings } = this.#context;
    for (const id of ids) {
      const stranger = this.#strangers.get(id);
      if (!stranger) continue;
      stranger.reaches = undefined;
      stranger.shunnedUntil = now + settings.discoverMs * Math.min(2 ** stranger.failures++ - 1, LONGEST_SHUNNING);
    }
  }

  poll(): void {
    if (this.#strangers.size > 0 || this.#groups.size > 0) this.#review();
    for (const address of this.book.takeDue()) {
      const owner = this.book.isSuggested(address) ? "" : this.#strangerAt(address)?.id ?? this.book.ownerOf(address);
      this.#probe(address, owner ?? "");
    }
  }

  /** The groups that are ready to merge with ours. */
  mergeable(): Group[] {
    const { ballot, now } = this.#context;
    return [...this.#groups.values()].filter(({ epoch, members }) =>
      members.every(({ id }) => {
        const stranger = this.#strangers.get(id);
        return stranger?.epoch === epoch && stranger.reaches === ballot && stranger.shunnedUntil <= now &&
          !this.regrouping.avoids(id);
      })
    );
  }

  /** Only the member `to` answers, or with no `to` whoever is there. */
  #probe(address: string, to: string, seeks?: string): void {
    const listed = () => [...this.#groups.values()].find(({ members }) => members.some((m) => m.address === address));
    const hello = this.#hello(this.#strangerAt(address)?.epoch ?? listed()?.epoch, true);
    this.#context.send({ id: to, address }, { ...hello, via: address, seeks, sentAt: this.#context.now });
  }

  /** The one that was met last. */
  #strangerAt(address: string): Stranger | undefined {
    let stranger: Stranger | undefined;
    for (const candidate of this.#strangers.values()) if (candidate.address === address) stranger = candidate;
    return stranger;
  }

  #meet(id: string, hello: Hello & ControlHeader): void {
    const { now } = this.#context;
    let stranger = this.#strangers.get(id);
    if (stranger ? hello.epoch < stranger.epoch : this.#strangers.size >= MOST_STRANGERS) return;
    this.book.learn(hello.address, id);
    if (hello.first) this.book.learn(hello.first);
    if (!stranger) {
      stranger = {
        id,
        address: hello.address,
        revision: hello.revision,
        epoch: hello.epoch,
        heardAt: now,
        confirmedAt: -Infinity,
        reaches: undefined,
        failures: 0,
        shunnedUntil: 0,
      };
      this.#strangers.set(id, stranger);
      if (hello.echo === undefined) this.book.hurry(hello.address);
    }
    stranger.epoch = hello.epoch;
    stranger.heardAt = now;
    stranger.reaches = hello.reaches ? hello.knows : undefined;
    if (hello.echo !== undefined) stranger.confirmedAt = now;
    if (hello.roster && !this.#groups.has(hello.epoch)) {
      this.#groups.set(hello.epoch, { epoch: hello.epoch, members: hello.roster });
      for (const member of hello.roster) {
        if (this.#context.epoch.ranks.has(member.id) || this.#strangers.has(member.id)) continue;
        this.book.learn(member.address, member.id);
        this.book.hurry(member.address);
      }
    }
    for (const { id, address } of this.#groups.get(hello.epoch)?.members ?? []) this.book.learn(address, id);
  }

  #review(): void {
    const context = this.#context;
    const lifeMs = STRANGER_LIFE * context.settings.discoverMs;
    const current = new Set<Ballot>();
    for (const [id, stranger] of this.#strangers) {
      if (context.due(stranger.heardAt + lifeMs)) this.#strangers.delete(id);
      else current.add(stranger.epoch);
    }
    if (context.epoch.members[0].id === context.self.id) this.regrouping.observe(this.#reachers());
    // Connecting members merge with each other only once they may found a group.
    const holdsBack = isFresh(context.ballot) && !this.mayFound;
    for (const [epoch, group] of this.#groups) {
      if (!current.has(epoch)) this.#groups.delete(epoch);
      if (!current.has(epoch) || !this.precedesOurs(group) || (holdsBack && isFresh(epoch)) || !this.#reaches(epoch)) {
        this.#told.delete(epoch);
      } else if (!this.#told.has(epoch)) {
        this.#told.add(epoch);
        this.book.hurry(group.members[0].address);
      }
    }
  }

  /** The strangers that reach all of our group, by their epochs. */
  #reachers(): Map<Ballot, string[]> {
    const reachers = new Map<Ballot, string[]>();
    for (const { id, epoch, reaches } of this.#strangers.values()) {
      if (reaches === this.#context.ballot) reachers.set(epoch, [...reachers.get(epoch) ?? [], id]);
    }
    return reachers;
  }

  #reaches(epoch: Ballot): boolean {
    const { now, settings } = this.#context;
    const since = now - STRANGER_LIFE * settings.discoverMs;
    const confirmed = ({ id }: Contact) =>
      (this.#strangers.get(id)?.confirmedAt ?? -Infinity) > since && !this.regrouping.avoids(id);
    return this.#groups.get(epoch)?.members.every(confirmed) ?? false;
  }

  #hello(theirEpoch: Ballot | undefined, withRoster: boolean): Omit<Hello, "via"> {
    const { self, counter, epoch } = this.#context;
    const knows = theirEpoch !== undefined && this.#groups.has(theirEpoch) ? theirEpoch : undefined;
    const [first] = epoch.members;
    const givesRoster = first.id === self.id || epoch.members.length <= SMALL_ROSTER;
    const willing = knows && (!isFresh(epoch.ballot) || !isFresh(knows) || this.mayFound);
    return {
      type: "hello",
      address: self.address,
      revision: self.revision,
      counter,
      roster: withRoster && givesRoster ? epoch.members.map(({ id, address }) => ({ id, address })) : undefined,
      first: withRoster && !givesRoster ? first.address : undefined,
      knows,
      reachedBy: first.id === self.id ? this.regrouping.reachedBy(theirEpoch) : undefined,
      reaches: willing && this.#reaches(knows) ? true : undefined,
    };
  }
}

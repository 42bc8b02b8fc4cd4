/** Follows the copies of one block or state as sets of updates, through what a program can read, for `checkLedger`. */
import type { Discard } from "../../../src/api/events.ts";
import type { Scope } from "../../../src/channel/scope.ts";
import type { Node } from "../../testing/soak/world.ts";
import type { Context, Copies } from "./context.ts";
import { checkLedger, type Entry, type Loss } from "./verdicts.ts";
import { RESTARTS, Write } from "./writes.ts";

export interface Subject {
  readonly title: string;
  /** Whether the rules keep a loser's updates when the copies did not part in a split. */
  readonly folds: boolean;
  /** Whether every update shows, so that it is plain when one copy contains another. */
  readonly transparent: boolean;
  /** Whether they also keep those of the sides of a split. */
  readonly keepsAll?: boolean;
  /** Which block an update is in, if there are several. */
  blockOf?(id: string): string;
  /** Whether the event is about this subject, and tells of this update. */
  tells(discard: Discard, id: string): boolean;
}

/** How to read one process's copy. */
export interface Reader {
  readonly scope?: Scope;
  /** Changes whenever `ids` does. */
  version(): unknown;
  ids(): Iterable<string>;
}

interface Copy {
  readonly node: Node;
  readonly reader: Reader;
  readonly discards: { at: number; discard: Discard }[];
  version?: unknown;
  ids: ReadonlySet<string>;
  /** The id of the view that it has come to. */
  view?: string;
  viewAt?: number;
  /** When the process ended its connections. */
  endings: number[];
  /** It was told that it could not get a state. */
  warned: boolean;
}

/** A write that stays in sight. */
interface Visible {
  readonly write: Write;
  readonly contested: boolean;
  seen?: ReadonlySet<string>;
  withdrawn?: boolean;
}

export class Ledger implements Copies {
  readonly #context: Context;
  readonly #subject: Subject;
  readonly #copies = new Map<Node, Copy>();
  readonly #entries = new Map<string, Visible>();
  /** Writes that a later one may cover up. */
  readonly #fleeting: Write[] = [];
  readonly #losses: (Omit<Loss, "untold"> & { copy: Copy; legacy: boolean })[] = [];
  /** The copies that can still change. */
  #current: Copy[] = [];

  constructor(context: Context, subject: Subject) {
    this.#context = context;
    this.#subject = subject;
    context.copies.push(this);
  }

  follow(node: Node, reader: Reader): void {
    const { world, groups, isOlder } = this.#context;
    const copy: Copy = { node, reader, discards: [], ids: new Set(), endings: [], warned: false };
    this.refresh();
    this.#copies.set(node, copy);
    this.#current = [...this.#current.filter(({ node }) => node.host.state !== "crashed"), copy];
    if (!isOlder(node)) {
      node.channel.watch("discarded", (discard) => copy.discards.push({ at: world.sim.now, discard }));
    }
    node.channel.watch("disconnected", () => copy.endings.push(world.sim.now));
    node.channel.watch("error", ({ code }) => copy.warned ||= code === "state-failed");
    reader.scope?.watch("view", ({ id }) => {
      this.refresh();
      Object.assign(copy, { view: id, viewAt: world.sim.now });
      const group = groups.all.get(id);
      if (!group) return;
      for (const write of this.#fleeting) write.inherit(node, group);
      if (group.legacy) { for (const id of copy.ids) this.#entries.get(id)?.write.inherit(node, group); }
    });
  }

  /** Notes a call whose effect will show as `id`. */
  begin(node: Node, id: string, contested = false): Write {
    const write = new Write(this.#context, node);
    this.#entries.set(id, { write, contested });
    return write;
  }

  /** Notes a call whose effect does not stay in sight. The caller says who applies it. */
  beginFleeting(node: Node): Write {
    this.#fleeting.push(new Write(this.#context, node));
    return this.#fleeting.at(-1)!;
  }

  /** The write has resolved without an effect. */
  withdraw(id: string): void {
    this.#entries.get(id)!.withdrawn = true;
  }

  /** The write has resolved, and its writer's copy is to show it. */
  resolved(node: Node, id: string): void {
    this.refresh();
    const entry = this.#entries.get(id)!;
    entry.write.resolved();
    if (!entry.write.crossedViews) entry.seen = this.#copies.get(node)!.ids;
    if (entry.write.holders.has(node)) return;
    this.#context.world.violations.push(`${id} of ${this.#subject.title} resolved before ${node.host.name} had it`);
  }

  refresh(): void {
    for (const copy of this.#current) {
      const version = copy.reader.version();
      if (version === copy.version) continue;
      const [before, ids] = [copy.ids, new Set(copy.reader.ids())];
      Object.assign(copy, { version, ids });
      const gained = [...ids].filter((id) => !before.has(id));
      for (const id of gained) this.#entries.get(id)?.write.heldBy(copy.node);
      if (ids.size - gained.length < before.size) this.#lose(copy, [...before].filter((id) => !ids.has(id)), gained);
    }
  }

  dependsOn(victim: Node): boolean {
    const { live, plan: { size, observers, quorum } } = this.#context.world;
    const others = live.filter((node) => node !== victim && !this.#isObserver(node));
    const needed = typeof quorum === "number" ? size - observers - quorum + 1 : 1;
    const holds = (node: Node, id: string) =>
      this.#copies.get(node)?.ids.has(id) &&
      (!this.#context.groups.legacy || this.#entries.get(id)!.write.isCurrentAt(node));
    const held = [...this.#copies.get(victim)?.ids ?? []];
    return held.some((id) => others.filter((node) => holds(node, id)).length < needed);
  }

  lagsAt(node: Node): boolean {
    const copy = this.#copies.get(node);
    return copy?.reader.scope !== undefined && copy.view !== this.#context.groups.latest(node)?.group.id;
  }

  check(): string[] {
    this.refresh();
    const { world } = this.#context;
    const live = world.live.flatMap((node) => this.#copies.get(node) ?? []);
    // Observers provide no state, so a group of nothing else has none in common.
    const ends = live.some(({ node }) => !this.#isObserver(node)) ? live : [];
    const entries = [...this.#entries].map(([id, { write, contested, seen, withdrawn }]): Entry => {
      if (withdrawn) return { id, calledAt: write.calledAt, binding: false, contested };
      const { calledAt, resolvedAt, confirmed, holders } = write;
      const survives = [...holders.keys()].some((node) => !node.gone && !this.#isObserver(node));
      // With no holder left and no primary view since, there is nothing that G11 speaks of.
      const binding = write.binding && (survives || live.some(({ node }) => node.channel.view.primary));
      const bequeathed = resolvedAt !== undefined && this.#isBequeathed(write);
      if (confirmed && !binding) write.exempt(RESTARTS);
      const orphaned = holders.size > 0 && [...holders.keys()].every(({ gone }) => gone);
      if (orphaned && !binding && !bequeathed) write.exempt("all who had them have stopped");
      const had = [...holders.keys()].filter((node) => !this.#isObserver(node)).length;
      const votes = [had, world.plan.quorum === "majority" ? 1 : world.plan.quorum ?? 0] as const;
      return {
        id,
        block: this.#subject.blockOf?.(id),
        calledAt,
        resolvedAt,
        binding,
        seen,
        votes,
        contested,
        bequeathed,
      };
    });
    const losses = this.#losses.map((loss) => ({ ...loss, untold: loss.legacy ? [] : this.#untold(loss.copy, loss) }));
    const { title } = this.#subject;
    return checkLedger({ title, entries, losses, ends: ends.map(({ node, ids }) => ({ name: node.host.name, ids })) });
  }

  #isObserver({ slot }: Node): boolean {
    const { size, observers } = this.#context.world.plan;
    return slot >= size - observers;
  }

  #lose(copy: Copy, ids: string[], gained: readonly string[]): void {
    const { world, groups, groups: { legacy } } = this.#context;
    const { title, transparent } = this.#subject;
    const { name } = copy.node.host;
    world.note(`${name} loses of ${title}: ${ids.join(" ")}; and gains: ${gained.join(" ")}`);
    world.count(legacy ? "updates dropped by the released rules" : "updates dropped from a copy", ids.length);
    // By the released rules an earlier connection's copy counts for nothing, and G11 speaks of primary views.
    if (legacy && copy.endings.length > 0 && !groups.latest(copy.node)?.group.quorate) return;
    const contained = !legacy && transparent && gained.length === 0;
    const [forbidden, observer] = [this.#whyNothingMayBeLost(copy), this.#isObserver(copy.node)];
    this.#losses.push({ copy, legacy, name, at: world.sim.now, ids, contained, forbidden, observer });
  }

  #whyNothingMayBeLost(copy: Copy): string | undefined {
    const { groups } = this.#context;
    if (!groups.rejoined && !groups.split) return "although there has been neither a merge nor a reconnect";
    if (this.#subject.keepsAll) return "although merges are by entries";
    if (groups.legacy || !this.#subject.folds) return undefined;
    if (!groups.split) return "although the group has never split";
    const { group, before } = groups.latest(copy.node)!;
    return group.ofStrangers && before && copy.view === before.id ? "to a group founded by mistake" : undefined;
  }

  #untold({ node, reader, discards, endings, viewAt = 0 }: Copy, { ids, at }: Pick<Loss, "ids" | "at">): string[] {
    // One that crashes while its `set` runs cannot be told. The scope's next view comes after that.
    const lastViewAt = reader.scope ? viewAt : this.#context.groups.latest(node)!.group.at;
    const isStillThere = !node.gone || endings.some((endedAt) => endedAt > at) || lastViewAt >= at;
    return !isStillThere ? [] : ids.filter((id) => {
      const since = this.#entries.get(id)?.write.holders.get(node) ?? 0;
      return !discards.some(({ at, discard }) => at >= since && this.#subject.tells(discard, id));
    });
  }

  /** With no split and no merge, a voter's clean close leaves its copy to the voters that stay in its view. */
  #isBequeathed({ holders }: Write): boolean {
    const { groups } = this.#context;
    if (groups.split || groups.rejoined) return false;
    return [...holders.keys()].some((node) => {
      // One may die between its first copy and its first view.
      const group = groups.latest(node)?.group;
      return group && !group.legacy && !this.#isObserver(node) && node.recorder.members.at(-1)?.fate === "left" &&
        group.voters.some((heir) => {
          const copy = this.#copies.get(heir.node);
          return groups.isRunning(heir) && this.#subject.folds && copy?.warned === false;
        });
    });
  }
}

/** What the workloads of replicated blocks share: a look at every copy before every write, and the limits of G11. */
import type { Parent } from "../../../src/blocks/mod.ts";
import type { View } from "../../../src/channel/api/member.ts";
import type { Scope } from "../../../src/channel/endpoint.ts";
import type { History } from "../../../src/testing/mod.ts";
import type { Node, World } from "../../testing/soak/world.ts";
import { disagreements } from "./activity.ts";

/** One member's copy, just before it applied a write or at the end. */
export interface Sighting {
  readonly member: string;
  readonly name: string;
  readonly view: string;
  readonly before: string;
  readonly copy: string;
}

/** A write that resolved under a quorum. */
export interface Promised {
  /** Restarts let a primary view form in which nobody has it, so G11 no longer covers it. */
  forgotten: boolean;
}

interface Copy<Snapshot> {
  readonly scope: Scope;
  get?(): Snapshot;
  /** The member that took it up, and what that found left by an earlier connection. To reconnect is to restart. */
  member?: string;
  leftover?: Snapshot;
}

/** Watches the copies of one block. `Snapshot` is what its state's `get` gives. */
export class Replicas<Snapshot> {
  readonly #world: World;
  readonly #describe: (snapshot: Snapshot) => string;
  readonly #sightings: Sighting[] = [];
  readonly #copies = new Map<Node, Copy<Snapshot>>();
  /** One is exposed once restarts have left a quorum of slots without it. */
  readonly #promises: { promised: Promised; isIn(snapshot: Snapshot): boolean; exposed: boolean }[] = [];
  readonly #views = new Set<string>();

  constructor(world: World, describe: (snapshot: Snapshot) => string = JSON.stringify) {
    this.#world = world;
    this.#describe = describe;
  }

  /** What to build the node's block on. */
  parentFor(node: Node): Parent {
    this.#expose(this.#promises);
    node.channel.watch("disconnected", () => this.#expose(this.#promises));
    node.channel.watch("view", (view) => {
      // A connection that ends before `connect` resolves raises no `disconnected`, so it shows only in the next.
      if (node.recorder.members.length > 1 && view.joined.includes(node.channel.self)) this.#expose(this.#promises);
      if (view.primary) this.#forget(view);
    });
    const open: Parent["scope"] = (name, options) => {
      const scope = node.channel.scope(name, options) as Scope;
      const copy: Copy<Snapshot> = { scope };
      const declare = scope.state.bind(scope);
      scope.state = (name, state) => {
        copy.get = () => state.get();
        const set = state.set.bind(state);
        // The block's own object is declared, so that the channel sees all that it offers.
        state.set = (value) => {
          Object.assign(copy, { member: scope.self.id, leftover: undefined });
          return set(value);
        };
        return declare(name, state);
      };
      scope.watch("view", () => {
        if (copy.member !== scope.self.id) Object.assign(copy, { member: scope.self.id, leftover: copy.get!() });
      });
      scope.on("write", ({ id }) => this.#look(node, id));
      this.#copies.set(node, copy);
      return scope as never;
    };
    return { scope: open };
  }

  /** Follows a write that has just resolved. Without a quorum nothing is promised. */
  promised(isIn: (snapshot: Snapshot) => boolean): Promised {
    const promised = { forgotten: !this.#world.plan.quorum };
    if (promised.forgotten) return promised;
    const entry = { promised, isIn, exposed: false };
    this.#promises.push(entry);
    // A member may have restarted while its confirmation was on the way.
    if (this.#world.nodes.some(({ recorder }) => recorder.members.some(({ fate }) => fate !== "running"))) {
      this.#expose([entry]);
    }
    promised.forgotten = entry.exposed;
    this.#world.count(entry.exposed ? "promises void by restarts" : "promises");
    return promised;
  }

  /** The view that the node's copy has come to. */
  viewAt(node: Node): string {
    return this.#copies.get(node)!.scope.view.id;
  }

  check(history: History): string[] {
    for (const node of this.#world.live) this.#look(node, "the end");
    return checkReplicas(this.#sightings, history);
  }

  #look(node: Node, before: string): void {
    const { scope, get } = this.#copies.get(node)!;
    const { self: { id: member, name }, view } = scope;
    // Observers provide no state, so a group of nothing else has none in common.
    if (view.coordinator.observer) return;
    this.#sightings.push({ member, name, view: view.id, before, copy: this.#describe(get!()) });
  }

  /** The latest voters of the slots that hold a write, dead or alive, but for those that have disconnected. */
  #holders(isIn: (snapshot: Snapshot) => boolean): string[] {
    return this.#world.slots.flatMap((node) => {
      const member = node.recorder.members.at(-1);
      if (!member || member.observer || !["running", "crashed"].includes(member.fate)) return [];
      const { get, leftover, member: id } = this.#copies.get(node)!;
      return id === member.id && isIn(get!()) && (leftover === undefined || !isIn(leftover)) ? member.id : [];
    });
  }

  #expose(promises: readonly { isIn(snapshot: Snapshot): boolean; exposed: boolean }[]): void {
    const { size, observers, quorum } = this.#world.plan;
    for (const entry of promises) entry.exposed ||= size - observers - this.#holders(entry.isIn).length >= quorum!;
  }

  #forget(view: View): void {
    if (this.#views.has(view.id)) return;
    this.#views.add(view.id);
    for (const { promised, isIn, exposed } of this.#promises) {
      if (!exposed || promised.forgotten || this.#holders(isIn).some(view.has)) continue;
      promised.forgotten = true;
      this.#world.count("promises void by restarts");
    }
  }
}

/** Members that pass together through a view hold equal copies before each of its writes. */
export function checkReplicas(sightings: readonly Sighting[], { members }: Pick<History, "members">): string[] {
  const nextViews = new Map(members.flatMap(({ id, events, fate }) => {
    const views = events.filter((event) => event.kind === "view");
    return views.map((view, index) => [`${id} ${view.id}`, views[index + 1]?.id ?? (fate === "running" ? "" : id)]);
  }));
  const placeOf = ({ member, view, before }: Sighting) => `${before} ${view} ${nextViews.get(`${member} ${view}`)}`;
  return disagreements(sightings, placeOf, ({ copy }) => copy).map((group) =>
    `Copies differ in view ${group[0].view} before ${group[0].before}: ${
      group.map(({ name, copy }) => `${name} has ${copy.slice(-200)}`).join(", ")
    }`
  );
}

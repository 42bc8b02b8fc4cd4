/**
 * Who was in which view when, as a program can see it. The checkers learn from this whether copies parted in a split,
 * have never met, or follow the released rules, without asking the code that they judge.
 */
import type { View } from "../../../src/api/member.ts";
import type { Node, Workload, World } from "../../testing/soak/world.ts";

/** One connection of one process. */
export interface Connection {
  readonly id: string;
  readonly node: Node;
}

/** A view, as it was when its first member installed it. */
export interface Group {
  readonly id: string;
  readonly at: number;
  readonly voters: readonly Connection[];
  /** Whether the plan's quorum applies to it, and it has that many voters. */
  readonly quorate: boolean;
  /** It merges groups that have never had anything to do with each other, so one was founded by mistake. */
  readonly ofStrangers: boolean;
  readonly legacy: boolean;
  /** The ids of all members that were running then, in any view. */
  readonly running: ReadonlySet<string>;
}

export class Groups implements Workload {
  readonly all = new Map<string, Group>();
  /** A member of the release may be about, so the released rules hold. */
  legacy = false;
  /** Whether a view has dropped a member that went on running. */
  split = false;
  /** Whether a merge or a second `connect` has brought copies together that may differ. */
  rejoined = false;
  /** Whether `resetQuorum` has been called, which ends G14. */
  reset = false;
  /** Hear of each view when its first member installs it. */
  readonly watchers: ((group: Group, view: View) => void)[] = [];
  readonly #world: World;
  readonly #latest = new Map<Node, { id: string; group: Group; before: Group | undefined }>();
  /** The processes that each has shared a view with, directly or through others. */
  readonly #circles = new Map<Node, Set<Node>>();

  constructor(world: World) {
    this.#world = world;
  }

  options = () => ({ meta: { process: this.#world.nodes.length } });

  start(node: Node): void {
    this.#circles.set(node, new Set([node]));
    // A scope without a state shows each view at once, whatever is being transferred.
    const scope = node.channel.scope("views", {});
    scope.watch("view", (view) => {
      const group = this.all.get(view.id) ?? this.#add(view);
      const [last, { id }] = [this.#latest.get(node), scope.self];
      this.#latest.set(node, { id, group, before: last?.group });
      if (last && last.id !== id) {
        this.rejoined = true;
        this.#world.count("reconnects with an old copy");
      }
      this.split ||= view.left.some(({ id, meta }) => this.isRunning({ id, node: this.#nodeOf(meta) }));
    });
  }

  /** A process's latest view, the one before that, and its id in the latest. */
  latest(node: Node): { id: string; group: Group; before: Group | undefined } | undefined {
    return this.#latest.get(node);
  }

  isRunning({ id, node }: Connection): boolean {
    const { status } = node.channel;
    return !node.gone && (status === "connected" || status === "connecting") && (this.latest(node)?.id ?? id) === id;
  }

  #nodeOf(meta: Readonly<Record<string, unknown>>): Node {
    return this.#world.nodes[meta.process as number];
  }

  #add(view: View): Group {
    const world = this.#world;
    const members = view.members.map(({ id, meta, observer }) => ({ id, observer, node: this.#nodeOf(meta) }));
    const voters = members.filter(({ observer }) => !observer);
    const known = members.filter(({ node }) => this.#latest.has(node));
    const sides = new Set(known.map(({ id, node }) => this.latest(node)!.id === id ? this.latest(node)!.group : id));
    const circles = new Set(known.map(({ node }) => this.#circles.get(node)));
    const circle = new Set(members.flatMap(({ node }) => [...this.#circles.get(node)!]));
    for (const node of circle) this.#circles.set(node, circle);
    const group = {
      id: view.id,
      at: world.sim.now,
      voters,
      quorate: view.quorum > 0 && view.primary,
      ofStrangers: sides.size > 1 && circles.size === sides.size,
      legacy: this.legacy,
      running: new Set([...this.#latest].flatMap(([node, { id }]) => this.isRunning({ id, node }) ? id : [])),
    };
    this.all.set(view.id, group);
    this.rejoined ||= view.merged !== undefined;
    if (circles.size > 1) world.count("merges with a group founded by mistake");
    if (view.merged && view.merged.length > 2) world.count("merges of three or more sides");
    for (const watcher of this.watchers) watcher(group, view);
    return group;
  }
}

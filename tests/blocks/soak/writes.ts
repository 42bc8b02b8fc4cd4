/**
 * The one exemption of G11: a confirmed write is in every later primary view, unless the members that held it have
 * restarted. This follows who has held each write, to say exactly when that came about.
 */
import { EXEMPT, WRITES } from "../../testing/soak/exemptions.ts";
import type { Node } from "../../testing/soak/world.ts";
import type { Context } from "./context.ts";
import type { Connection, Group } from "./groups.ts";

export class Write {
  readonly calledAt: number;
  resolvedAt: number | undefined;
  /** It resolved under the quorum. */
  confirmed = false;
  /** Since when each process has held it. One that loses it stays here, so that a loss cannot excuse itself. */
  readonly holders = new Map<Node, number>();
  /** Likewise by member id: by the released rules, to connect again is to restart. */
  readonly #members = new Map<string, { node: Node; since: number }>();
  /** Where no copy shows the write: those among whom a quorum has it. */
  #candidates: readonly Connection[] = [];
  #exempt = false;
  readonly #context: Context;
  readonly #writer: Node;
  readonly #calledIn: Group | undefined;

  constructor(context: Context, writer: Node) {
    this.#context = context;
    this.#writer = writer;
    this.calledAt = context.world.sim.now;
    this.#calledIn = context.groups.latest(writer)?.group;
  }

  /** Whether G11 covers it. Ask once the run is over. */
  get binding(): boolean {
    return this.confirmed && !this.forgotten;
  }

  /** Whether restarts have made a primary view in which nobody had it. */
  get forgotten(): boolean {
    if (this.#context.world.plan.quorum === "majority") return this.#context.groups.reset || this.#outlivedHolders;
    return [...this.#context.groups.all.values()].some((group) =>
      group.quorate && !this.#mustBeIn(group) && !group.voters.some((voter) => this.#heldBy(voter, group)) &&
      group.voters.some((voter) => this.#replacesHolder(voter, group))
    );
  }

  /** Whether it resolved, and a primary view began without it when every member that had held it had ended. */
  get #outlivedHolders(): boolean {
    if (this.resolvedAt === undefined) return false;
    const holders = [...this.#members].map(([id, { node, since }]) => ({ id, node, since }))
      .concat(this.#candidates.map((candidate) => ({ ...candidate, since: this.resolvedAt! })))
      .filter(({ node }) => !node.channel.describe().observer);
    return [...this.#context.groups.all.values()].some((group) => {
      const { quorate, at, voters, running } = group;
      // A newcomer may get its copy before it has a view, and so before its id is known.
      if (voters.some((voter) => this.#heldBy(voter, group))) return false;
      const earlier = holders.filter(({ since }) => since <= at);
      return quorate && earlier.length > 0 &&
        !earlier.some(({ id }) => running.has(id) || voters.some((voter) => voter.id === id));
    });
  }

  /** Whether it was made under the released rules. */
  get legacy(): boolean {
    return this.#calledIn?.legacy ?? false;
  }

  /** Whether its writer has been through a view change since the call. */
  get crossedViews(): boolean {
    return this.#context.groups.latest(this.#writer)?.group !== this.#calledIn;
  }

  resolved(): void {
    const { world, groups } = this.#context;
    this.resolvedAt = world.sim.now;
    world.count(WRITES);
    if (!world.plan.quorum) return;
    // A member without the option is bound only while it shares a view with one that has it.
    this.confirmed = this.#writer.slot !== world.plan.slotWithoutQuorum ||
      (!this.crossedViews && groups.latest(this.#writer)!.group.quorate);
    if (this.confirmed) world.count("writes that a quorum confirmed");
  }

  /** For a write that has just resolved, and of which a program cannot see who else has it. */
  resolvedUnseen(): void {
    this.resolved();
    this.heldBy(this.#writer);
    this.#candidates = [this.#calledIn, this.#context.groups.latest(this.#writer)?.group]
      .flatMap((group) => group?.voters ?? []);
  }

  /** Whether a process has it by the released rules, by which what an earlier connection left counts for nothing. */
  isCurrentAt(node: Node): boolean {
    return node.channel.status === "connected" && this.#members.has(node.channel.self.id);
  }

  heldBy(node: Node): void {
    const { world: { sim: { now } }, groups } = this.#context;
    if (!this.holders.has(node)) this.holders.set(node, now);
    const id = groups.latest(node)?.id;
    if (id && !this.#members.has(id)) this.#members.set(id, { node, since: now });
  }

  /** A process's copy has come to a view, and so has the write if a member brought it there and lived to hand it on. */
  inherit(node: Node, group: Group): void {
    const { groups } = this.#context;
    const running = group.voters.filter((voter) => groups.isRunning(voter));
    if (running.some((voter) => this.#heldBy(voter, group)) || this.#mustBeIn({ ...group, voters: running })) {
      this.heldBy(node);
    }
  }

  /** Counts a write that resolved, once, as one on which a checker gives no verdict. */
  exempt(reason: string): void {
    if (this.resolvedAt === undefined || this.#exempt) return;
    this.#exempt = true;
    this.#context.world.count(EXEMPT + reason);
  }

  #heldBy({ id, node }: Connection, { at, legacy }: Group): boolean {
    return ((legacy ? this.#members.get(id)?.since : this.holders.get(node)) ?? Infinity) <= at;
  }

  /** Whether a later view has so many of the candidates that one of them is among the quorum. */
  #mustBeIn(group: Group): boolean {
    if (this.#candidates.length === 0 || !this.confirmed || group.at <= this.resolvedAt!) return false;
    if (this.#context.world.plan.quorum === "majority") {
      return group.quorate && this.#candidates.some(({ id }) => group.voters.some((voter) => voter.id === id));
    }
    const among = ({ id, node }: Connection) =>
      group.voters.some((voter) => group.legacy ? voter.id === id : voter.node === node);
    const absent = this.#candidates.filter((candidate) => !among(candidate)).map(({ node }) => node.slot);
    return new Set(absent).size < this.#context.world.plan.quorum!;
  }

  #replacesHolder({ id, node }: Connection, group: Group): boolean {
    const { nodes } = this.#context.world;
    const earlier = [...this.#members].filter(([, { since }]) => since <= group.at).map(([id, { node }]) => ({
      id,
      node,
    }));
    if (group.at > this.calledAt) earlier.push(...this.#candidates);
    return earlier.some((holder) =>
      holder.node === node
        ? group.legacy && holder.id !== id
        : holder.node.slot === node.slot && nodes.indexOf(holder.node) < nodes.indexOf(node)
    );
  }
}

export const RESTARTS = "their holders have ended, or the quorum was reset";

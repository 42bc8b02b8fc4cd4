import type { Leader } from "../../../src/blocks/mod.ts";
import type { Scope } from "../../../src/channel/scope.ts";
import type { Node, Workload } from "../../testing/soak/world.ts";
import { repeat } from "./activity.ts";
import { type Context, withScope } from "./context.ts";
import { checkTokens, type Tenure, Tenures } from "./tokens.ts";

export interface LeaderLog {
  /** `beside` holds only the terms whose members had the same view. */
  readonly terms: Tenure[];
  /** For each live member, if the last view can have a leader: whether it leads, and who it says does. */
  readonly ends: { name: string; leading: boolean; current: string | undefined }[];
}

/** A view has one leader at most, and in the end exactly one, whom all name. */
export function checkLeaders({ terms, ends }: LeaderLog): string[] {
  const leaders = ends.filter(({ leading }) => leading).map(({ name }) => name).join(" and ");
  return [
    ...terms.flatMap(({ name, beside }) => beside.map((other) => `${name} and ${other.name} led in one view`)),
    ...checkTokens(terms),
    ...ends.filter(({ current }) => current !== leaders)
      .map(({ name, current }) =>
        `In the end ${name} follows ${current ?? "nobody"}, and ${leaders || "nobody"} leads`
      ),
  ];
}

export function leader(context: Context): Workload {
  const { world } = context;
  const tenures = new Tenures(context);
  const log: LeaderLog = { terms: tenures.all, ends: [] };
  const candidates = new Map<Node, { leader: Leader; scope: Scope; term?: Tenure }>();

  return {
    start(node) {
      const job = ({ token }) => {
        const beside = [...candidates].filter(([other, candidate]) =>
          other !== node && candidate.leader.leading && candidate.scope.view.id === scope.view.id
        ).map(([, { term }]) => term!);
        candidates.get(node)!.term = tenures.begin(node, token, beside);
        world.count("terms");
      };
      const options = { tokenFloor: tenures.floorFor(node, () => scope) };
      const { Leader } = context.blocksOf(node);
      const [leader, scope] = withScope(node, (parent) => new Leader(parent, "soak", job, options));
      candidates.set(node, { leader, scope });
      tenures.follow(node, scope);
      repeat(world, node, 8, () => leader.resign());
      // A candidate whose write failed in the last view change rests before it tries again.
      node.channel.watch("view", () => world.later(300, () => {}));
    },
    check() {
      for (const node of world.live) {
        const { leading, current } = candidates.get(node)!.leader;
        const { primary, coordinator } = node.channel.view;
        if (primary && !coordinator.observer) log.ends.push({ name: node.host.name, leading, current: current?.name });
        else if (leading) world.violations.push(`${node.host.name} leads a view that can have no leader`);
      }
      tenures.countExemptions();
      return checkLeaders(log);
    },
  };
}

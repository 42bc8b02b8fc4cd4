import type { Standing } from "../../../src/compat/blocks.ts";
import { Leader } from "../../../src/blocks/mod.ts";
import type { Node, Workload, World } from "../../testing/soak/world.ts";
import { repeat } from "./activity.ts";
import { checkTokens, type Tenure } from "./lock.ts";
import { Replicas } from "./replicas.ts";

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

export function leader(world: World): Workload {
  const { sim } = world;
  const log: LeaderLog = { terms: [], ends: [] };
  const replicas = new Replicas<Standing>(world);
  const candidates = new Map<Node, { leader: Leader; term?: Tenure }>();

  return {
    start(node) {
      const { name } = node.host;
      let askedAt = 0;
      const tokenFloor = () => (askedAt = sim.now, 0);
      const job = ({ token }) => {
        const beside = [...candidates].filter(([other, { leader }]) =>
          other !== node && leader.leading && replicas.viewAt(other) === replicas.viewAt(node)
        ).map(([, { term }]) => term!);
        const promised = replicas.promised((copy) => copy.token >= token);
        log.terms.push(candidate.term = { name, token, promised, askedAt, from: sim.now, beside });
        world.count("terms");
        world.note(`${name} leads with token ${token}`);
      };
      const candidate = { leader: new Leader(replicas.parentFor(node), "soak", job, { tokenFloor }), term: undefined };
      candidates.set(node, candidate);
      repeat(world, node, 8, () => candidate.leader.resign());
      // A candidate whose write failed in the last view change rests before it tries again.
      node.channel.watch("view", () => world.later(300, () => {}));
    },
    check(history) {
      for (const node of world.live) {
        const { leading, current } = candidates.get(node)!.leader;
        const { primary, coordinator } = node.channel.view;
        if (primary && !coordinator.observer) log.ends.push({ name: node.host.name, leading, current: current?.name });
        else if (leading) world.violations.push(`${node.host.name} leads a view that can have no leader`);
      }
      return [...replicas.check(history), ...checkLeaders(log)];
    },
  };
}

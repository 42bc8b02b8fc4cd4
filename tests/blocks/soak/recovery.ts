/** A group that has healed is primary, unless it has lost the majority of some voters that it has to reckon with. */
import { isMajority } from "../../../src/base/majority.ts";
import type { Cut } from "../../../src/wire/control.ts";
import { framesOf } from "../../testing/soak/frames.ts";
import type { Workload } from "../../testing/soak/world.ts";
import type { Context } from "./context.ts";

/** No other control message is as long as a cut. */
const LEAST_CUT_BYTES = 400;

export function recovery({ world, groups }: Context): Workload {
  const { sim, plan } = world;
  const cuts = new Map<string, Cut & { at: number }>();
  // No program sees who the voters are, or an attempt that nobody installed. Over UDP a cut may travel in pieces.
  const tapped = plan.transport === "tcp";
  if (tapped) {
    sim.filter((packet) => {
      for (const seen of packet.bytes.length < LEAST_CUT_BYTES ? [] : framesOf(packet)) {
        if (seen.type === "cut" && !cuts.has(seen.ballot)) cuts.set(seen.ballot, { ...seen, at: sim.now });
      }
    });
  }

  /** The voters of the last primary epoch that one of these members was in with its copies, and of all that were proposed since. */
  function electoratesFor(ids: ReadonlySet<string>): string[][] | undefined {
    const sides = [...cuts.values()].flatMap(({ sides }) => sides);
    const primary = [...cuts.values()].filter(({ voting }) => voting?.next).sort((a, b) =>
      a.ballot < b.ballot ? -1 : 1
    );
    const last = primary.findLastIndex(({ ballot, voting }) =>
      sides.some(({ epoch, members }) =>
        epoch === ballot && members.some((id) => ids.has(id) && isVoter(id) && !voting!.behind.includes(id))
      )
    );
    if (last < 0) return undefined;
    // A member that is alone sends its cuts to nobody.
    const alone = [...groups.all.values()].filter(({ quorate, voters, at }) =>
      quorate && voters.length === 1 && at >= primary[last].at
    );
    return [
      ...primary.slice(last).map(({ voting }) => voting!.next!.voters.map(([id]) => id)),
      ...alone.map(({ voters }) => [voters[0].id]),
    ];
  }

  const isVoter = (id: string) => [...groups.all.values()].some(({ voters }) => voters.some((it) => it.id === id));

  return {
    check() {
      const view = world.live[0]?.channel.view;
      world.count(view?.primary ? "runs that end with a quorum" : "runs that end without a quorum");
      if (!view || view.primary || view.coordinator.observer || groups.reset) return [];
      if (![...groups.all.values()].some(({ quorate }) => quorate)) return [];
      const ids = new Set(view.members.map(({ id }) => id));
      const fault = (reason: string) => [`G14: the healed group is not primary, although ${reason}`];
      if (world.nodes.every(({ gone, recorder }) => !gone && recorder.members.length === 1)) {
        return fault("no member has ended");
      }
      if (view.missing!.some(({ id }) => ids.has(id))) return fault("it has a member that it waits for");
      const electorates = tapped ? electoratesFor(ids) : undefined;
      if (!electorates) return [];
      world.count("ends without a quorum that were checked against the voters");
      return electorates.every((voters) => isMajority(voters, (id) => ids.has(id))) ? fault("it has its voters") : [];
    },
  };
}

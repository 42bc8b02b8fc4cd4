import type { Channel } from "../src/channel/channel.ts";
import { byRank, Crowd } from "../tests/scenarios/crowd.ts";
import type { Case } from "./contest.ts";
import { type Figure, figure } from "./results.ts";

const SIZES = [8, 16, 32, 64, 128];
/** Long enough for every acknowledgement and grant of credit, and well short of a heartbeat. */
const AFTERMATH_MS = 100;

interface Cost {
  readonly frames: number;
  readonly bytes: number;
}

/** What all of `members` send while `act` runs. */
async function costOf(members: readonly Channel[], act: () => Promise<unknown>): Promise<Cost> {
  for (const member of members) member.resetStats();
  await act();
  const sent = members.map((member) => member.stats().sent);
  const sum = (key: keyof Cost) => sent.reduce((total, counts) => total + counts[key], 0);
  return { frames: sum("frames"), bytes: sum("bytes") };
}

/** What each kind of event costs a group of `size`, over TCP with the default timeouts. */
async function costsAt(size: number): Promise<Record<string, Cost>> {
  const crowd = new Crowd();
  const { sim } = crowd;
  const founders = byRank(await crowd.add(size - 1));
  const members = [...founders];
  // A view starts every member's heartbeats anew, so a short act right after one is measured without them.
  const briefly = (act: () => Promise<unknown>) => costOf(members, () => act().then(() => sim.advance(AFTERMATH_MS)));
  await sim.advance(AFTERMATH_MS);
  const join = await briefly(async () => members.push(...await crowd.add(1, founders)));
  const multicast = await briefly(() => sim.run(members[1].send("note", new Uint8Array(100))));
  // Receivers ask once more whether they may forget the multicast.
  await sim.advance(2000);
  const heartbeats = await costOf(members, () => sim.advance(1000));
  const crash = await briefly(() => {
    sim.crash(members.shift()!);
    return crowd.together(members);
  });
  return { "an idle second": heartbeats, "a lone multicast": multicast, "a join": join, "a crash": crash };
}

let counted = false;

/** How the traffic of a whole simulated group grows with its size. These are counts, so one runtime is enough. */
export const growth: Case = async ({ name, runtime, wants }) => {
  const figures: Figure[] = [];
  if (counted) return figures;
  counted = true;
  for (const size of SIZES.filter((size) => wants(String(size)))) {
    for (const [what, cost] of Object.entries(await costsAt(size))) {
      for (const [unit, count] of Object.entries(cost)) {
        figures.push(figure({ case: name, runtime, contestant: `${what}, ${size} members`, unit, samples: [count] }));
      }
    }
  }
  return figures;
};

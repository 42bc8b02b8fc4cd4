/** What a silent member costs, in the simulator's time. These figures are the same on every machine and runtime. */
import { ReplicatedMap } from "../src/blocks/mod.ts";
import type { Channel } from "../src/channel/channel.ts";
import { byRank, Crowd } from "../tests/scenarios/crowd.ts";
import type { Case } from "./contest.ts";
import { figure } from "./results.ts";

const PAUSE_MS = 10;

/** The longest that one of three members waits for `act`, which it repeats every 10 ms while another falls silent. */
async function longestWaitMs(silentRank: number, start: (channel: Channel) => () => Promise<unknown>): Promise<number> {
  const crowd = new Crowd({ quorum: "majority" });
  const { sim } = crowd;
  const members = byRank(await crowd.add(3));
  const [, act] = members.map(start);
  await sim.run(act());
  await sim.advance(1000);
  sim.powerOff(members[silentRank]);
  let longestMs = 0;
  for (const endAt = sim.now + 7000; sim.now < endAt; await sim.advance(PAUSE_MS)) {
    const startAt = sim.now;
    await sim.run(act());
    longestMs = Math.max(longestMs, sim.now - startAt);
  }
  return longestMs;
}

let measured = false;

/** How long the others wait for a member that stops answering without closing its connections. */
export const silent: Case = async ({ name, runtime }) => {
  if (measured) return [];
  measured = true;
  const write = (channel: Channel) => {
    const map = new ReplicatedMap(channel, "map");
    return () => map.set("key", "value");
  };
  const send = (bytes: number) => (channel: Channel) => () => channel.send("note", new Uint8Array(bytes));
  const waits: Record<string, number> = {
    "a map's write, the coordinator silent": await longestWaitMs(0, write),
    "a map's write, another member silent": await longestWaitMs(2, write),
  };
  for (const bytes of [1000, 10_000, 100_000]) {
    waits[`a send, at ${bytes * 1000 / PAUSE_MS} bytes a second`] = await longestWaitMs(2, send(bytes));
  }
  return Object.entries(waits).map(([contestant, ms]) =>
    figure({ case: name, runtime, contestant, unit: "ms", samples: [ms] })
  );
};

/** What failures cost, in the simulator's time. These figures are the same on every machine and runtime. */
import { ReplicatedMap } from "../src/blocks/mod.ts";
import type { Channel } from "../src/channel/channel.ts";
import { byRank, Crowd } from "../tests/scenarios/crowd.ts";
import type { Case, Plan } from "./contest.ts";
import { type Figure, figure } from "./results.ts";

const LARGEST = 256;
const PAUSE_MS = 10;

type Note = (contestant: string, unit: string, value: number) => void;

/** Runs on the first runtime that is asked for, and gives nothing for the others. */
function once(measure: (note: Note) => Promise<void>): Case {
  let done = false;
  return async ({ name, runtime }: Plan) => {
    const figures: Figure[] = [];
    if (done) return figures;
    done = true;
    await measure((contestant, unit, value) => {
      figures.push(figure({ case: name, runtime, contestant, unit, samples: [value] }));
    });
    return figures;
  };
}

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

/** How long the others wait for a member that stops answering without closing its connections. */
export const silent: Case = once(async (note) => {
  const write = (channel: Channel) => {
    const map = new ReplicatedMap(channel, "map");
    return () => map.set("key", "value");
  };
  const send = (bytes: number) => (channel: Channel) => () => channel.send("note", new Uint8Array(bytes));
  note("a map's write, the coordinator silent", "ms", await longestWaitMs(0, write));
  note("a map's write, another member silent", "ms", await longestWaitMs(2, write));
  for (const bytes of [1000, 10_000, 100_000]) {
    note(`a send, at ${bytes * 1000 / PAUSE_MS} bytes a second`, "ms", await longestWaitMs(2, send(bytes)));
  }
});

/** The largest group goes through each kind of failure. After each, every member must answer a `total` message. */
export const largest: Case = once(async (note) => {
  const crowd = new Crowd({ quorum: "majority" });
  const { sim } = crowd;
  let members = byRank(await crowd.add(LARGEST));
  const take = (count: number) => {
    const taken = [members[0], ...sim.random.shuffle(members.slice(1)).slice(0, count - 1)];
    members = members.filter((member) => !taken.includes(member));
    return taken;
  };
  const step = async (what: string, act: () => Channel[][] | void) => {
    await sim.advance(1000);
    const [startAt, { seq }] = [sim.now, members[0].view];
    for (const side of act() ?? [members]) await crowd.together(side);
    note(what, "ms", sim.now - startAt);
    note(what, "views", members[0].view.seq - seq);
    const results = await sim.run(members.at(-1)!.send("note", what, { delivery: "total", ack: "received" }));
    if (results.filter(({ status }) => status === "ok").length !== members.length) throw new Error(`${what} failed`);
    members = byRank(members);
  };
  let minority: Channel[] = [];
  await step("4 are killed", () => take(4).forEach((member) => sim.crash(member)));
  await step("4 fall silent", () => take(4).forEach((member) => sim.powerOff(member)));
  await step("6 are cut off", () => {
    minority = take(6);
    sim.partition(members, minority);
    return [members, minority];
  });
  await step("they merge back", () => {
    sim.heal();
    members.push(...minority);
  });
});

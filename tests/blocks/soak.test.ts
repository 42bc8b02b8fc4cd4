import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { ownSeeds, unreached } from "../support/seeds.ts";
import { describeFailure } from "../testing/soak/suites.ts";
import { checkCalls } from "./soak/calls.ts";
import { checkCounter } from "./soak/counter.ts";
import { checkLeaders } from "./soak/leader.ts";
import { checkLeases } from "./soak/lock.ts";
import { checkMap } from "./soak/map.ts";
import { checkPauses } from "./soak/pauses.ts";
import { checkReplicas } from "./soak/replicas.ts";
import { runSeed } from "./soak/run.ts";
import { checkState } from "./soak/state.ts";

test("calls, state, pauses and blocks keep their promises under the faults of 36 seeds", async () => {
  const reached = new Set();
  for (const seed of ownSeeds(1, 36)) {
    const { violations, counts } = await runSeed(seed);
    assert(violations.length === 0, describeFailure("blocks", seed, violations));
    for (const what in counts) reached.add(what);
  }
  const work = ["call", "callAll", "pause", "fetchState", "increment", "add", "map write", "acquire", "terms"];
  const missing = work.filter((what) => !reached.has(what));
  assertEquals(await unreached(missing, 1, 36, async (seed) => (await runSeed(seed)).counts), []);
});

/** The checker passes `sound`, and finds fault with each of the `faults`, which replace a part of it. */
function canFail(name: string, check, sound, ...faults): void {
  test(`the checker of ${name} can fail`, () => {
    assertEquals(check(sound), []);
    for (const fault of faults) assert(check({ ...sound, ...fault }).length > 0, JSON.stringify(fault));
  });
}

const kept = { forgotten: false };

const [call, run] = [{ n: 1, to: "a", outcome: { value: "1 a" } }, { n: 1, at: "a" }];
canFail(
  "calls",
  checkCalls,
  { calls: [call], runs: [run] },
  { runs: [run, run] },
  { runs: [] },
  {
    calls: [{ ...call, outcome: undefined }],
  },
  { calls: [{ ...call, outcome: "did not run" }] },
  { calls: [{ ...call, outcome: { value: "2 a" } }] },
);

const reading = { name: "a", increment: "i", counted: 4 };
canFail("state", ({ counted }) => checkState([reading, { ...reading, name: "b", counted }]), reading, { counted: 3 }, {
  counted: 5,
});

const pause = { view: "v", senders: ["a"], from: 10, until: 20 };
const delivery = { view: "v", sender: "a", name: "b", at: 21 };
canFail(
  "pauses",
  checkPauses,
  { pauses: [pause], deliveries: [delivery, { ...delivery, sender: "b", at: 15 }], stillBlocked: [] },
  { deliveries: [{ ...delivery, at: 15 }] },
  { pauses: [pause, { ...pause, from: 15 }] },
  { stillBlocked: ["b"] },
);

const members = ["a", "b"].map((id) => ({ id, fate: "running", events: [{ kind: "view", id: "v" }] }));
const sighting = { member: "a", name: "a", view: "v", before: "w", copy: "1" };
canFail(
  "replicas",
  ({ copy }) => checkReplicas([sighting, { ...sighting, member: "b", copy }], { members }),
  sighting,
  {
    copy: "2",
  },
);

const [write, end] = [{ key: "k", value: 1, outcome: kept }, { id: "a", entries: { k: 1 }, heard: { k: 1 } }];
const empty = { id: "a", entries: {}, heard: {} };
canFail(
  "maps",
  checkMap,
  { writes: [write], ends: [end] },
  { ends: [empty] },
  { ends: [{ ...end, heard: {} }] },
  { writes: [{ ...write, outcome: "refused" }] },
  { writes: [{ ...write, owner: "gone" }] },
  { writes: [{ ...write, owner: "a" }], ends: [empty] },
  { writes: [write, { ...write, value: 2 }], ends: [] },
);

const sum = { value: 2, promised: kept };
canFail("counters", checkCounter, { possible: 3, results: [sum], ends: [2, 3] }, { ends: [1] }, { ends: [4] }, {
  results: [sum, sum],
});

const first = { name: "a", token: 5, promised: kept, askedAt: 0, from: 1, beside: [] };
const second = { ...first, name: "b", token: 6, askedAt: 2, from: 3 };
const usurpers = [{ token: 5 }, { token: 4 }, { token: 5, askedAt: 0 }, { beside: [first] }];
canFail("locks", (lease) => checkLeases([first, lease]), second, ...usurpers);

const follower = { name: "a", leading: false, current: "b" };
const leader = { name: "b", leading: true, current: "b" };
canFail(
  "leaders",
  checkLeaders,
  { terms: [first, second], ends: [follower, leader] },
  ...usurpers.map((fault) => ({ terms: [first, { ...second, ...fault }] })),
  { ends: [follower] },
  { ends: [{ ...follower, leading: true }, leader] },
  { ends: [{ ...follower, current: undefined }, leader] },
);

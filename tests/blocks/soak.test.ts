import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { EXEMPT, exemptShare, WRITES } from "../testing/soak/exemptions.ts";
import { checkBatch } from "./soak/batch.ts";
import { checkCache } from "./soak/cache.ts";
import { checkCalls } from "./soak/calls.ts";
import { checkCounter } from "./soak/counter.ts";
import { checkLeaders } from "./soak/leader.ts";
import { checkLeases } from "./soak/lock.ts";
import { checkHoldings } from "./soak/lock_manager.ts";
import { checkMap } from "./soak/map.ts";
import { checkPauses } from "./soak/pauses.ts";
import { checkReplicas } from "./soak/replicas.ts";
import { checkLedger } from "./soak/verdicts.ts";

const WORK = ["call", "update", "add", "map write", "operations checked for linearizability"];

test("calls, state, pauses and blocks keep their promises under the faults of 150 seeds", () =>
  checkBatch("blocks", 1, 150, [
    ...WORK,
    ...["callAll", "pause", "fetchState", "acquire", "lock request", "terms"],
    ...["read", "increment", "entries expired", "entries evicted", "runs that merge by entries"],
    ...["value", "stream"].flatMap((form) =>
      ["with", "without"].map((how) => `runs with a user's ${form}, ${how} merge`)
    ),
    ...["mixed quorums", "mixed schemas", "transfers of many chunks", "20 more maps"].map((what) =>
      `runs with ${what}`
    ),
    ...["map", "counter", "user's state"].map((what) => `discards of a ${what}`),
    "merges with a group founded by mistake",
    "merges of three or more sides",
    "other views that overtake a transfer",
    "reconnects with an old copy",
    "stalls during a join or a transfer",
    "transfers that a provider failed",
    "writes at once after connect",
  ]));

test("members of the release and today's keep their promises together under the faults of 45 seeds", () =>
  checkBatch("mixed", 1, 45, [
    ...WORK,
    "upgrades",
    "rollbacks",
    "other views of both releases, led by the older",
    "other views of both releases, led by the newer",
    "runs that go on after the last older member",
  ]));

test("exemptions may cover 2% of the writes, and no more", () => {
  const share = (exempt) => exemptShare(new Map([[WRITES, 100], [`${EXEMPT}one`, 1], [`${EXEMPT}other`, exempt - 1]]));
  assertEquals([share(2).excessive, share(3).excessive], [false, true]);
});

/** The checker passes `sound`, and finds fault with each of the `faults`, which replace a part of it. */
function canFail(name: string, check, sound, ...faults): void {
  test(`the checker of ${name} can fail`, () => {
    assertEquals(check(sound), []);
    for (const fault of faults) assert(check({ ...sound, ...fault }).length > 0, JSON.stringify(fault));
  });
}

const cached = { id: "a", keys: ["k"], heard: ["k"], limit: 1 };
canFail(
  "the cache",
  checkCache,
  { expiries: [{ key: "k", ttl: 300, afterMs: 295 }], ends: [cached], drifts: [{ key: "k", ms: -5 }], slackMs: 10 },
  { expiries: [{ key: "k", ttl: 300, afterMs: 200 }] },
  { drifts: [{ key: "k", ms: 50 }] },
  { drifts: [{ key: "k", ms: NaN }] },
  { ends: [{ ...cached, heard: ["k", "overdue"] }] },
  { ends: [{ ...cached, limit: 0 }] },
);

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
const sighting = { member: "a", name: "a", view: "v", update: "w", copy: "1" };
const sightTwo = ({ copy }) => checkReplicas("it", [sighting, { ...sighting, member: "b", copy }], { members });
canFail("replicas", sightTwo, sighting, { copy: "2" });

const confirmed = { id: "x", calledAt: 0, resolvedAt: 1, binding: true, seen: new Set("x"), votes: [2, 2] };
const next = { ...confirmed, id: "y", calledAt: 2, resolvedAt: 3, seen: new Set("xy") };
const loose = { id: "z", calledAt: 0, resolvedAt: 1, binding: false };
const loss = { name: "a", at: 5, ids: ["z"], untold: [], contained: false, observer: false };
canFail(
  "lost updates",
  checkLedger,
  { title: "it", entries: [confirmed, next, loose], losses: [loss], ends: [{ name: "a", ids: new Set("xy") }] },
  ...[{ ids: ["x"] }, { untold: ["z"] }, { untold: ["z"], observer: true }, { contained: true }, { forbidden: "no" }]
    .map((fault) => ({ losses: [{ ...loss, ...fault }] })),
  { ends: [{ name: "a", ids: new Set("x") }] },
  { entries: [confirmed, { ...next, seen: new Set("y") }] },
  { entries: [{ ...confirmed, votes: [1, 2] }] },
  { entries: [{ ...loose, bequeathed: true }] },
);

const [owned, end] = [{ key: "k", owner: "a" }, { id: "a", entries: { k: 1 }, heard: { k: 1 } }];
canFail(
  "maps",
  checkMap,
  { refused: [{ key: "k", value: 2 }], owned: [owned], ends: [end] },
  { ends: [{ id: "a", entries: {}, heard: {} }] },
  { ends: [{ ...end, heard: {} }] },
  { refused: [{ key: "k", value: 1 }] },
  { owned: [{ ...owned, owner: "gone" }] },
  { owned: [{ ...owned, deleted: true }] },
);

canFail(
  "counters",
  checkCounter,
  { possible: [true, true, false], values: new Set([0, 1, 3, 4]) },
  ...[2, 9, 27].map((value) => ({ values: new Set([value]) })),
);

const first = {
  name: "a",
  token: 5,
  grant: { confirmed: true, binding: true },
  askedAt: 0,
  from: 1,
  beside: [],
  after: [],
};
const second = { ...first, name: "b", token: 6, askedAt: 2, from: 3 };
const unconfirmed = { ...first, grant: { confirmed: false, binding: false } };
canFail("tokens", (term) => checkLeases([unconfirmed, term]), { ...second, token: 1 }, { after: [unconfirmed] });

const usurpers = [{ token: 5 }, { token: 4 }, { token: 5, askedAt: 0 }, { beside: [first] }];
canFail("locks", (lease) => checkLeases([first, lease]), second, ...usurpers);

const holding = { tenure: first, name: "x", mode: "shared", stealable: false };
const early = { ...second, token: 4, askedAt: 0 };
canFail(
  "lock managers",
  (later) => checkHoldings([holding, later]),
  { ...holding, tenure: early },
  { mode: "exclusive" },
  ...usurpers.map((fault) => ({ tenure: { ...second, ...fault } })),
);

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

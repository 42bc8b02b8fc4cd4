import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { makeEpoch } from "../../src/protocol/common/epoch.ts";
import { planCut, sideOf } from "../../src/protocol/membership/cut.ts";
import { BALLOT, epochOf, info, report } from "./member.ts";

const reports = (epoch, ids, fields = {}) => [...ids].map((id) => report(epoch, id, fields));
const newcomer = (id, fields = {}) => report(epochOf(id, { counter: 0, seq: 0 }), id, fields);
const plan = (...reports) => planCut(BALLOT, reports.flat(), []);
const idsOf = ({ members }) => members.map(({ id }) => id).join("");

test("an epoch ends at the furthest position in each stream, and the cut names a member that has it", () => {
  const epoch = epochOf("abc");
  const [side] = plan(report(epoch, "b", { positions: [3, 7, 5] }), report(epoch, "a", { positions: [4, 6, 2] })).sides;
  assertEquals([side.members, side.positions, side.holders], [["a", "b"], [4, 7, 5], [0, 1, 1]]);
});

test("each side's epoch ends by that side's reports alone", () => {
  const left = report(epochOf("ab"), "a", { positions: [1, 9] });
  const right = report(epochOf("ba", { counter: 2 }), "b", { positions: [5, 5] });
  assertEquals(plan(left, right).sides.map(({ positions }) => positions), [[1, 9], [5, 5]]);
});

test("a side with a quorum delivers all of the order, and one without only what one of it knew to be safe", () => {
  const epoch = epochOf("abcde", { quorum: 3 });
  const two = [report(epoch, "a", { safe: 4 }), report(epoch, "b", { safe: 6 })];
  assertEquals(plan(two).sides[0].safe, 6);
  assert(!("safe" in plan(two, report(epoch, "c")).sides[0]));
});

test("neither observers nor newcomers make a side a quorum", () => {
  const epoch = epochOf("abcD", { quorum: 2 });
  assertEquals(plan(reports(epoch, "aD", { safe: 1 }), newcomer("e")).sides[0].safe, 1);
});

test("a view has the highest quorum of its members, and its observers do not count", () => {
  const epoch = (...members) => makeEpoch(BALLOT, { id: "", seq: 1, creator: "a" }, members);
  const { quorum, primary } = epoch(info("a", 2), info("b", 3), info("C"));
  assertEquals([quorum, primary], [3, false]);
  assert(epoch(info("a", 2), info("b", 3), info("c")).primary);
});

test("the side with more voters keeps its places, then the older, and newcomers and observers come last", () => {
  const small = reports(epochOf("aXY"), "aXY", { ageMs: 900 });
  const large = reports(epochOf("cb", { counter: 2 }), "bc", { ageMs: 10 });
  const young = reports(epochOf("d", { counter: 3 }), "d", { ageMs: 100 });
  const cut = plan(newcomer("e", { ageMs: 5000 }), young, small, large);
  assertEquals(idsOf(cut), "cbadeXY");
  assertEquals(String.fromCharCode(...cut.notes.map(([byte]) => byte)), "cbadeXY");
  assertEquals(cut.agesMs, [10, 10, 900, 100, 5000, 900, 900]);
});

test("a round that changes no member keeps the view, and any other gets a new one", () => {
  const epoch = epochOf("abc", { seq: 4 });
  assertEquals(plan(reports(epoch, "abc")).view, epoch.view);
  assertEquals(plan(reports(epoch, "ab")).view, { id: "9-a", seq: 5, creator: "a" });
  assertEquals(plan(reports(epoch, "abc"), newcomer("d")).view, { id: "9-a", seq: 5, creator: "a" });
  assertEquals(plan(newcomer("a")).view, { id: "9-a", seq: 1, creator: "a" });
});

test("a merge leaves a number free for a side that has yet to see a member go", () => {
  const cut = plan(reports(epochOf("abc", { seq: 4 }), "ab"), report(epochOf("c", { counter: 2, seq: 6 }), "c"));
  assertEquals(cut.view.seq, 8);
});

test("a member finds its side in a planned cut, and none in a cut that it could not carry out", () => {
  const epoch = epochOf("abc");
  const cut = plan(reports(epoch, "ab"), newcomer("d"));
  const [side, other] = cut.sides;
  assertEquals(sideOf(cut, epoch, "b"), side);
  assertEquals(sideOf(cut, epoch, "c"), undefined);
  assertEquals(sideOf(cut, epochOf("abc", { counter: 2 }), "b"), undefined);
  const flaws = [
    { members: [...cut.members, cut.members[0]] },
    { notes: cut.notes.slice(1) },
    { view: { ...cut.view, seq: epoch.view.seq } },
    { view: { ...cut.view, creator: "z" } },
    { sides: [{ ...side, positions: [0, 0] }, other] },
    { sides: [{ ...side, holders: [0, 2, 0] }, other] },
    { sides: [{ ...side, members: ["a", "b", "d"] }, other] },
  ];
  for (const flaw of flaws) assertEquals(sideOf({ ...cut, ...flaw }, epoch, "b"), undefined, JSON.stringify(flaw));
});

import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { MOST_SEGMENTS, NO_ANCESTRY } from "../../src/features/state/ancestry.ts";
import { awaitedHolders, findCopies } from "../../src/features/state/copies.ts";
import { rankCopies } from "../../src/features/state/ranking.ts";
import { after, BASE, founded, ordered, returned, side } from "./copies.ts";

const idsOf = (holders) => holders.map(({ member }) => member.id).join("");
const AGES = new Map([["h1", 9000], ["h2", 1000]]);
const ranked = (quorum, ...sides) =>
  rankCopies(findCopies(sides.flat()), quorum, AGES).map(({ holders }) => idsOf(holders));

/** The winner is not merely the older: it wins from either place in the view. */
function assertBeats(winner, loser, quorum = 1) {
  const expected = [idsOf(winner), idsOf(loser)];
  assertEquals([ranked(quorum, winner, loser), ranked(quorum, loser, winner)], [expected, expected]);
}

const [LEFT, RIGHT] = [after(BASE, "e2", 1), after(BASE, "e3", 50)];

test("a copy that another contains loses, whatever else speaks for it", () => {
  assertBeats(side("a", returned(LEFT), { state: "stale" }), side("bcd", BASE, { primary: true }), 2);
  assertBeats(side("a", LEFT, { stalledFrom: "bc" }), side("bc", BASE));
  assertBeats(side("a", LEFT), side("bc", founded("e1"), { primary: true }), 2);
});

test("a copy loses to one that holds its updates in another order, and more", () => {
  const placed = (cut, ...totalSenders) => after(BASE, `e1>${cut}`, totalSenders.length, { totalSenders });
  const more = side("a", placed("e2", ["a", 1], ["b", 1]));
  assertBeats(more, side("bc", placed("e3", ["b", 1])));
  assertBeats(side("bc", placed("e3", ["c", 1])), more);
});

test("a blank copy comes last", () => {
  assertBeats(side("a", NO_ANCESTRY, { state: "stale" }), side("b", NO_ANCESTRY, { state: "blank" }));
});

test("of the sides of a split the one with more voters wins, and else the older", () => {
  assertBeats(side("ab", LEFT), side("cXY", RIGHT));
  assertEquals(ranked(1, side("a", LEFT), side("b", RIGHT)), ["a", "b"]);
  assertEquals(ranked(1, side("b", RIGHT), side("a", LEFT)), ["b", "a"]);
});

test("a side that stalled loses, but only to those that it lost by stalling", () => {
  assertBeats(side("a", LEFT), side("bc", RIGHT, { stalledFrom: "a" }));
  assertBeats(side("bc", RIGHT, { stalledFrom: "z" }), side("a", LEFT));
});

test("of the sides of a split a current copy beats a stale one, even if its side stalled", () => {
  assertBeats(side("a", LEFT, { stalledFrom: "b" }), side("b", RIGHT, { state: "stale" }));
});

test("of copies that are not the sides of a split, the one with more updates since they parted wins", () => {
  assertBeats(side("a", RIGHT), side("bcd", after(founded("f1"), "f1", 59)));
  assertBeats(side("a", returned(RIGHT), { state: "stale" }), side("bcd", LEFT));
  assertBeats(side("a", LEFT), side("b", returned(after(BASE, "e3", 1)), { state: "stale" }));
});

test("a copy that has forgotten where an old one parted from it still wins", () => {
  let long = BASE;
  for (let i = 0; i <= MOST_SEGMENTS; i++) long = after(long, `later${i}`, 5);
  assertBeats(side("a", long), side("bc", LEFT));
});

test("what a quorum has ordered beats any number of other updates and members", () => {
  assertBeats(side("a", ordered(BASE, "e2", 1), { state: "stale" }), side("bc", RIGHT, { primary: true }), 2);
  assertBeats(side("bc", RIGHT), side("a", ordered(BASE, "e2", 1)), 1);
});

test("of two that a quorum has ordered, the later epoch wins, and within one the later cut", () => {
  assertBeats(side("a", ordered(BASE, "e3", 1), { state: "stale" }), side("b", ordered(BASE, "e2", 9)), 2);
  const placed = (cut) => ordered(ordered(BASE, "e2", 1), `e2>${cut}`, 1, { epoch: "e2", decidedBy: cut });
  assertBeats(side("a", placed("e4"), { state: "stale" }), side("b", placed("e3")), 2);
});

test("of two that took different parts of one epoch, the one further in the total order wins", () => {
  const behind = after(ordered(BASE, "e2", 1), "e3", 0, { senders: [["b", 9]] });
  const further = side("a", ordered(BASE, "e2", 2));
  assertBeats(further, side("bc", behind), 3);
  assertEquals(ranked(3, side("d", ordered(BASE, "e2", 1)), side("bc", behind), further), ["a", "bc", "d"]);
});

test("a copy has the stamp of one that it contains", () => {
  const decided = ordered(BASE, "e2", 1, { decidedBy: "e5" });
  const container = side("a", after(ordered(BASE, "e2", 1), "e6", 1));
  const rival = side("b", ordered(BASE, "e2>e4", 1, { epoch: "e2", decidedBy: "e4" }));
  assertEquals(ranked(2, rival, container)[0], "b");
  assertEquals(ranked(2, rival, container, side("c", decided))[0], "a");
});

test("a history beats those that it supersedes, whatever their ballots", () => {
  const renewed = ordered(BASE, "e2", 1, { histories: ["h3", "h1"] });
  assertBeats(side("a", renewed, { state: "stale" }), side("b", ordered(BASE, "e7", 9)), 2);
});

test("a quorum is judged by that of the merged view", () => {
  assertBeats(side("a", ordered(BASE, "e2", 1, { voters: 3 })), side("bc", ordered(BASE, "e3", 9)), 3);
});

test("of two quorums that know nothing of each other, one that is still there wins, and else the later", () => {
  const [one, other] = ["h1", "h2"].map((history) => ordered(founded(history), history, 5, { histories: [history] }));
  assertBeats(side("ab", one, { primary: true }), side("c", after(other, "e9", 9), { primary: true }), 2);
  assertBeats(side("b", other), side("a", after(one, "e9", 9)), 2);
});

test("of the sides of a split, the one that last took any update under a quorum wins", () => {
  const later = after(BASE, "e4", 0, { senders: [["a", 1]], primary: true });
  assertBeats(side("a", later), side("bc", RIGHT), 3);
});

test("observers provide no copy, and a stale one has lost to a current one of its side", () => {
  assertEquals(ranked(1, side("a", BASE), side("X", RIGHT)), ["a"]);
  assertEquals(ranked(1, side("ab", BASE, { each: { a: { state: "stale", ancestry: RIGHT } } })), ["b"]);
});

test("a busy copy is waited for only if its side has no current voter", () => {
  const each = { a: { state: "busy" }, c: { state: "busy" }, Y: { state: "busy" } };
  assertEquals(idsOf(awaitedHolders([...side("ab", BASE, { each }), ...side("cXY", BASE, { each })])), "c");
});

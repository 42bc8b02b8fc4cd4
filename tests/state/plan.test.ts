import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { contains, NO_ANCESTRY } from "../../src/features/state/ancestry.ts";
import { KEEP, planScope } from "../../src/features/state/plan.ts";
import { after, BASE, founded, returned, side } from "./copies.ts";

const [LEFT, RIGHT] = [after(BASE, "e2", 5), after(BASE, "e3", 2)];
const STRANGER = after(founded("f1"), "f1", 3);

/** The plan, with each member's assignment under its id. */
function plan(sides, context = {}) {
  const holders = sides.flat();
  const plan = planScope(holders, { key: "e9", quorum: 1, ages: new Map(), newHistory: false, ...context });
  const assignments = holders.map((holder) => {
    const { sources, ...rest } = plan.assignmentOf(holder);
    return [holder.member.id, { ...rest, sources: sources.map(({ name, providers }) => ({ name, providers })) }];
  });
  return { ...plan, ...Object.fromEntries(assignments) };
}

const joiner = (id, fields = {}) => side(id, NO_ANCESTRY, { state: "blank", ...fields });
const block = (digest, hasRemnant = false) => ({ block: { digest, hasRemnant } });
const loads = (...providers) => ({ ...KEEP, replace: true, sources: [{ name: "x", providers }] });

test("a joiner loads from the oldest voter, and the group keeps its copy", () => {
  const { a, b, c, ancestries, founding } = plan([side("Xab", BASE), joiner("c")]);
  assertEquals([a, b, c, ancestries.result, founding], [KEEP, KEEP, loads("a"), BASE, false]);
});

test("a joiner gets the provider that it prefers, and none that has failed it", () => {
  const assigned = (fields) => plan([side("ab", BASE), joiner("c", fields)]).c;
  assertEquals(assigned({ prefer: "name of b" }), loads("b"));
  assertEquals(assigned({ prefer: "a", avoid: ["a"] }), loads("b"));
  assertEquals(assigned({ avoid: ["a", "b"] }), { ...KEEP, replace: true, unavailable: ["x"] });
});

test("where nobody has a copy, the oldest founds a lineage and the others load from it", () => {
  const { a, b, founding, ancestries } = plan([joiner("a"), joiner("b")]);
  assertEquals([a, b, founding, ancestries.result.lineage], [{ ...KEEP, replace: true }, loads("a"), true, "e9"]);
});

test("a loser loads the winner's copy, and is told that it lost", () => {
  const { a, c, ancestries } = plan([side("ab", LEFT), side("c", RIGHT)]);
  assertEquals([a, c, ancestries.result], [KEEP, { ...loads("a"), lost: true }, LEFT]);
});

test("a copy that came back and wins, or wins in a new history, begins a lineage", () => {
  const old = plan([side("a", BASE), side("b", returned(LEFT), { state: "stale" })]);
  assertEquals([old.b, old.ancestries.result.lineage], [{ ...KEEP, replace: true }, "e9"]);
  assertEquals(plan([side("ab", LEFT)], { newHistory: true }).ancestries.result.lineage, "e9");
});

test("with a merge function everybody merges all sides, the winner first, and reads its own side itself", () => {
  const { a, b, c, ancestries } = plan([side("c", RIGHT, { merges: ["x"] }), side("ab", LEFT, { merges: ["x"] })]);
  assertEquals([a, b, c], [loads("a", "c"), loads("b", "c"), { ...loads("a", "c"), lost: true }]);
  assert(contains(ancestries.result, LEFT) && contains(ancestries.result, RIGHT));
});

test("a stale copy that has been merged already is not merged again", () => {
  const stale = side("b", BASE, { state: "stale", merges: ["x"] });
  const { a, b } = plan([side("a", LEFT, { merges: ["x"] }), stale]);
  assertEquals([a, b.sources], [KEEP, loads("a").sources]);
});

test("a state that the winner lacks comes from the best copy that has it", () => {
  const { d } = plan([side("ab", LEFT), side("c", RIGHT, { names: ["x", "y"] }), joiner("d", { names: ["x", "y"] })]);
  assertEquals(d.sources, [{ name: "x", providers: ["a"] }, { name: "y", providers: ["c"] }]);
});

test("a copy that has given up stays out, unless it is the best", () => {
  assertEquals(plan([side("a", LEFT), side("b", BASE, { state: "broken" })]).b, KEEP);
  assertEquals(plan([side("a", BASE), side("b", LEFT, { state: "broken" })]).b, { ...KEEP, replace: true });
});

test("blocks need no transfer if both their ancestry and their digest are equal", () => {
  const sourcesOf = (ancestry, digest) =>
    plan([side("ab", LEFT, block(1)), side("c", ancestry, block(digest))]).c.sources;
  assertEquals([sourcesOf({ ...LEFT }, 1), sourcesOf(LEFT, 2), sourcesOf(RIGHT, 1)].map(({ length }) => length), [
    0,
    1,
    1,
  ]);
});

test("a block that differs from most of its side after the same updates has diverged", () => {
  const { a, b } = plan([side("abc", BASE, { ...block(1), each: { a: block(2) } })]);
  assertEquals([a, b], [{ ...loads("b"), diverged: true }, KEEP]);
});

test("a block takes in what an unrelated or a returned copy wrote, and only once", () => {
  const old = (id) => side(id, returned(RIGHT), { state: "stale", ...block(3) });
  const { a, c, ancestries } = plan([side("a", LEFT, block(1)), side("b", STRANGER, block(2)), old("c"), old("d")]);
  assertEquals(a.contributions.map(({ provider, parting }) => [provider, parting]), [
    ["c", { kind: "returned", winnerSince: 10, seenMerges: [], loserSince: 10, members: ["c"] }],
    ["b", { kind: "unrelated", winnerSince: 0, seenMerges: [], loserSince: 0, members: ["b"] }],
  ]);
  assertEquals([a.sources, c.sources, c.contributions], [[], loads("a").sources, a.contributions]);
  assert([LEFT, RIGHT, STRANGER].every((part) => contains(ancestries.result, part)));
});

test("of the losing side of a split, a block takes in only what its members own", () => {
  assertEquals(plan([side("ab", LEFT, block(1)), side("c", RIGHT, block(2))]).a, KEEP);
  const { a, ancestries } = plan([side("ab", LEFT, block(1)), side("c", RIGHT, block(2, true))]);
  assertEquals([a.contributions.map(({ parting }) => parting.kind), ancestries.result], [["split"], LEFT]);
});

test("a loser that has failed one member is left out by all", () => {
  const { a, b } = plan([
    side("ab", LEFT, { ...block(1), each: { b: { avoid: ["c"] } } }),
    side("c", STRANGER, block(2)),
  ]);
  assertEquals([a, b], [KEEP, KEEP]);
});

test("a busy member of the winning side builds on its own copy, and provides nothing", () => {
  const busy = { state: "busy", ancestry: NO_ANCESTRY, block: undefined };
  const { a, c } = plan([side("ab", LEFT, { ...block(1), each: { a: busy } }), side("c", STRANGER, block(2))]);
  assertEquals([a.buildsOnOwn, a.sources, c.sources], [true, [], loads("b").sources]);
});

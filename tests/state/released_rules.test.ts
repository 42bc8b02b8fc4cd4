/** The rules of src/compat/state. Members of the release apply their own copy of them, so these must never change. */
import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { planScope } from "../../src/compat/state/plan.ts";
import { afterLegacyCut, NO_STANDING } from "../../src/compat/state/standing.ts";

const FOOTING = { history: "h1", atMs: 0, witnessed: "h1" };

/** A member that is alone on its side, and has delivered `safe` places of an epoch that had a quorum. */
function holder(id, epoch, safe, fields = {}) {
  const lists = { names: ["x"], wants: [], merges: [], avoid: [], providers: [] };
  const { origin, version } = NO_STANDING;
  return {
    member: { id, name: id, observer: false },
    ageMs: 0,
    side: { epoch, members: [id], positions: [], holders: [], safe, primary: true },
    note: { ...lists, status: "current", origin, version, footing: FOOTING, updated: true, ...fields },
  };
}

/** One whose transfer failed, and which has been in a view without a quorum since. */
function stale(id, { origin, version, footing }) {
  const { side, ...rest } = holder(id, `alone ${id}`, 0, { status: "stale", origin, version, footing });
  return { ...rest, side: { ...side, primary: false } };
}

function assertBeats(winner, loser) {
  for (const holders of [[winner, loser], [loser, winner]]) {
    const plan = planScope("e9", holders, 2);
    assertEquals([winner, loser].map(({ member }) => plan.get(member.id).lost), [false, true]);
  }
}

test("the copy from the later epoch with a quorum wins, and within one epoch the further", () => {
  assertBeats(holder("a", "e3", 1), holder("b", "e2", 9));
  const at = (id, position) =>
    stale(id, { ...NO_STANDING, origin: id, version: { ...FOOTING, epoch: "e2", position } });
  assertBeats(at("a", 5), at("b", 4));
});

test("a loser whose transfer fails is ranked by how far its own copy had come", () => {
  const loser = holder("b", "e3", 5);
  const assignment = planScope("e5", [holder("a", "e4", 1), loser], 2).get("b");
  const after = stale("b", afterLegacyCut(NO_STANDING, loser.note, assignment, "e3"));
  assertBeats(after, holder("c", "e3", 4));
  assertBeats(holder("c", "e3", 6), after);
});

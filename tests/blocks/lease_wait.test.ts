import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { QuorumContinuity } from "../../src/blocks/locks/lease_wait.ts";

/** Whether each view after the first starts the wait again. A view is its members and its quorum; "o" is an observer. */
function breaks(...views: [string, number][]): boolean[] {
  const continuity = new QuorumContinuity();
  return views.map(([ids, quorum], index) => {
    const members = [...ids].map((id) => ({ id, observer: id === "o" }));
    const joined = members.filter(({ id }) => !views[index - 1]?.[0].includes(id));
    return continuity.breaksAt({ members, joined, quorum, primary: ids.replace("o", "").length >= quorum });
  }).slice(1);
}

test("a wait goes on while a quorum stays together, also one whose number changes", () => {
  assertEquals(breaks(["ab", 2], ["abo", 2], ["abc", 2], ["acd", 2]), [false, false, false]);
  assertEquals(breaks(["ab", 2], ["abcde", 3], ["ab", 2], ["a", 1]), [false, false, false]);
});

test("a wait starts again when newcomers make up the quorum", () => {
  assertEquals(breaks(["ab", 2], ["a", 2], ["ac", 2]), [false, true]);
  assertEquals(breaks(["abo", 2], ["aco", 2]), [true]);
});

test("under a majority, a wait starts again whenever members both come and go", () => {
  const viewOf = (members, joined, left) => {
    const [all, come, gone] = [members, joined, left].map((ids) => [...ids].map((id) => ({ id, observer: false })));
    return { members: all, joined: come, left: gone, quorum: 3, primary: true, missing: [] };
  };
  const continuity = new QuorumContinuity();
  const views = [viewOf("abxy", "abxy", ""), viewOf("abxyz", "z", ""), viewOf("bxyzc", "c", "a")];
  assertEquals(views.map((view) => continuity.breaksAt(view)), [true, false, true]);
});

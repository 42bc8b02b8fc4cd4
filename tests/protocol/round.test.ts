import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { Participant } from "../../src/protocol/membership/participant.ts";
import { Round } from "../../src/protocol/membership/round.ts";
import { makeBallot } from "../../src/wire/ballot.ts";
import { epochOf, memberOf, report } from "./member.ts";

/** A round that the first of `epoch` leads. `taken` gives what it has sent since the last call. */
function lead(epoch) {
  const { context } = memberOf(epoch, "a");
  const sent = [];
  context.counter = 8;
  const round = new Round(context, epoch.members, [], ({ id }, { type }) => sent.push(`${type} ${id}`));
  return { round, taken: () => sent.splice(0).join(", ") };
}

test("a round cuts once all have reported, and installs once all are ready", () => {
  const epoch = epochOf("abc");
  const { round, taken } = lead(epoch);
  assertEquals(taken(), "propose a, propose b, propose c");
  for (const id of "aab") round.receiveReport(id, report(epoch, id));
  assertEquals(taken(), "");
  round.receiveReport("c", report(epoch, "c"));
  assertEquals(taken(), "cut a, cut b, cut c");
  for (const id of "aabz") round.receiveReady(id);
  assertEquals(taken(), "");
  round.receiveReady("c");
  assertEquals(taken(), "install a, install b, install c");
});

test("a member that was ready for a cut which another has installed must install it, and report from there", () => {
  const [before, after] = [epochOf("ab"), epochOf("ab", { counter: 2 })];
  const { round, taken } = lead(after);
  taken();
  round.receiveReport("a", report(after, "a"));
  round.receiveReport("b", report(before, "b", { ready: after.ballot }));
  assertEquals(taken(), "install b, propose b");
  round.receiveReport("b", report(after, "b"));
  assertEquals(taken(), "cut a, cut b");
});

test("a member stays frozen until it installs the highest ballot that it has promised", () => {
  const { context, traffic, enter } = memberOf(epochOf("ab"), "b");
  const participant = new Participant(context, traffic, () => {}, () => 1);
  for (const counter of [2, 3]) {
    participant.accept({ ballot: makeBallot(counter, "a"), address: "a", members: ["a", "b"] });
  }
  const isFrozenIn = (counter) => {
    enter(epochOf("ab", { counter }));
    participant.enter();
    return traffic.multicast.frozen;
  };
  assertEquals([isFrozenIn(2), isFrozenIn(3)], [true, false]);
});

import { test } from "node:test";
import { assert, assertEquals, assertThrows } from "@std/assert";
import { checkers, checkHistory } from "../../src/testing/mod.ts";

const view = (seq, members, more = {}) => {
  return { kind: "view", id: `${seq}${members}`, seq, members: [...members], primary: members.length >= 2, ...more };
};
const send = (n, more = {}) => [{ kind: "send", n, delivery: "fifo", ...more }, { kind: "sent", n }];
const total = (n, more = {}) => send(n, { delivery: "total", ...more });
const got = (...names) => names.map((name) => ({ kind: "deliver", from: name[0], n: Number(name[1]) }));
const member = (id, events, more = {}) => ({ id, name: id, fate: "running", events: events.flat(), ...more });
const crashed = { fate: "crashed" };
const AB = view(1, "ab");
const ABC = view(1, "abc");

/** Declares a history that one checker must reject, for the stated reason. */
function broken(guarantee, reason, members, more = {}) {
  test(`${guarantee} fails with "${reason}"`, () => {
    const violations = checkers[guarantee]({ members, ...more });
    assert(violations.some((violation) => violation.includes(reason)), `Got: ${violations.join("; ")}`);
  });
}

test("a sound history with a crash, a partition and a merge passes every checker", () => {
  const history = {
    settled: true,
    quorum: 2,
    queueLimits: { bytes: 10 },
    members: [
      member(
        "a",
        [ABC, total(0, { durable: true }), got("a0", "c0"), view(2, "ab"), view(3, "a"), send(1), got("a1")]
          .concat([view(4, "ab"), send(2, { to: ["b"] })]),
        { queues: { bytes: 0 }, peaks: { bytes: 10 } },
      ),
      member("b", [ABC, got("c0", "a0"), view(2, "ab"), view(3, "b"), view(4, "ab"), got("a2")]),
      member("c", [ABC, send(0), send(1), got("c0", "c1")], crashed),
    ],
  };
  assertEquals(checkHistory(JSON.parse(JSON.stringify(history))), []);
});

test("a violation is reported under its guarantee", () => {
  assertEquals(checkHistory({ members: [member("a", [view(1, "b")])] }), ["G3: a/a installed view 1b without itself"]);
});

test("a history whose sends are misnumbered is refused", () => {
  assertThrows(() => checkHistory({ members: [member("a", [send(1)])] }), RangeError, "count up from 0");
});

broken("G1", "twice", [member("a", [AB, send(0), got("a0", "a0")])]);
broken("G1", "altered", [member("a", [AB, send(0, { digest: 7 }), got("a0")])]);
broken("G1", "nobody sent", [member("a", [AB, got("a0")])]);
broken("G1", "not meant for it", [member("a", [AB, send(0, { to: ["b"] }), got("a0")])]);
broken("G1", "reached nobody", [
  member("a", [AB, send(0)[0], { kind: "failed", n: 0, code: "overloaded", delivered: "no" }, got("a0")]),
]);
broken("G1", "never delivered it", [member("a", [AB, send(0)[0], { kind: "sent", n: 0, handledBy: ["b"] }])]);

broken("G2", "a/a#1 (total multicast) before", [member("a", [AB, send(0), total(1), got("a1", "a0")])]);
broken("G2", "a/a#1 (fifo unicast) before", [
  member("a", [AB, send(0, { to: ["b"] }), send(1, { to: ["b"] })]),
  member("b", [AB, got("a1", "a0")]),
]);
broken("G2", "despite a flush", [
  member("a", [AB, send(0), { kind: "flushed", sends: 1 }, send(1, { to: ["b"] })]),
  member("b", [AB, got("a1", "a0")]),
]);
broken("G2", "b/b missed a/a#1 (fifo multicast)", [
  member("a", [AB, send(0), send(1), send(2)], crashed),
  member("b", [AB, got("a0", "a2")]),
]);
broken("G2", "b/b missed a/a#0 (fifo unicast)", [
  member("a", [ABC, send(0, { to: ["b"] }), view(2, "ab"), send(1, { to: ["b"] })]),
  member("b", [ABC, view(2, "ab"), got("a1")]),
]);
broken("G2", "b/b missed a/a#0 (unordered multicast)", [
  member("a", [AB, send(0, { delivery: "unordered" }), got("a0")]),
  member("b", [AB]),
], { settled: true });
broken("G2", "b/b missed a/a#0 (total multicast)", [
  member("a", [AB, total(0), send(1)], crashed),
  member("b", [AB, got("a1")]),
], { quorum: 2 });

test("G2 permits the gap of a total message on a side that lost its quorum", () => {
  const members = [member("a", [AB, total(0), send(1)], crashed), member("b", [AB, got("a1"), view(2, "b")])];
  assertEquals(checkers.G2({ members, quorum: 2 }), []);
});

test("G2 permits the gap of a refused message whose sender left before the next view, and of no other", () => {
  const refusal = { kind: "error", code: "no-quorum", n: 0 };
  const gaps = (events, fate) => {
    const members = [member("a", [AB, total(0), send(1), ...events], { fate }), member("b", [AB, got("a1")])];
    return checkers.G2({ members, quorum: 2 }).length;
  };
  assertEquals([gaps([refusal], "left"), gaps([], "left"), gaps([refusal], "running")], [0, 1, 1]);
});

broken("G2", "b/b missed a/a#0", [
  member("a", [ABC, total(0), send(1), got("a0", "a1"), view(2, "ab")], crashed),
  member("b", [ABC, got("a1"), view(2, "ab"), view(3, "b")]),
], { quorum: 2 });

broken("G3", "is both", [member("a", [AB]), member("b", [view(1, "ba", { id: AB.id })])]);
broken("G3", "without itself", [member("c", [AB])]);
broken("G3", "a member twice", [member("a", [view(1, "aa")])]);
broken("G3", "seq 1 after seq 1", [member("a", [view(1, "a"), AB])]);

broken("G4", "before its first view", [member("a", [send(0), got("a0"), AB])]);
broken("G4", "and by b/b in 2ab", [
  member("a", [ABC, send(0), got("a0"), view(2, "ab")]),
  member("b", [ABC, view(2, "ab"), got("a0")]),
]);
broken("G4", "lacks its sender", [member("a", [AB, send(0)], crashed), member("b", [AB, view(2, "b"), got("a0")])]);
broken("G4", "b/b missed c/c#0", [
  member("a", [ABC, got("c0"), view(2, "ab")]),
  member("b", [ABC, view(2, "ab")]),
  member("c", [ABC, send(0)], crashed),
]);

broken("G5", "In view 1abc", [
  member("a", [ABC, total(0), got("a0", "b0"), view(2, "ab")]),
  member("b", [ABC, total(0), got("b0", "a0"), view(2, "ab")]),
]);

broken("G6", "nor was told why", [member("a", [AB, total(0)])], { settled: true });
broken("G6", "left without handing", [
  member("a", [AB, send(0), got("a0")], { fate: "left" }),
  member("b", [AB, view(2, "b")]),
], { settled: true });

test("G6 accepts an error in place of a delivery", () => {
  const members = [member("a", [AB, total(0), { kind: "error", code: "no-quorum", n: 0 }, view(2, "a")])];
  assertEquals(checkers.G6({ members, settled: true }), []);
});

broken("G6", "its own a/a#1", [
  member("a", [AB, total(0), total(1), { kind: "error", code: "no-quorum", n: 0 }, view(2, "a")]),
], { settled: true });

const alone = view(1, "a");
broken("G8", "in a view of [a]", [member("a", [alone]), member("b", [view(1, "b")])], { settled: true });
broken("G8", "in a view of [a,b]", [member("a", [AB]), member("b", [AB], crashed)], { settled: true });
broken("G8", "ended in view 2ab", [member("a", [AB]), member("b", [view(2, "ab")])], { settled: true });
broken("G8", "3 in its queue", [member("a", [alone], { queues: { bytes: 3 } })], { settled: true });
broken("G8", "waits for a/a#0", [member("a", [alone, send(0)[0]], { fate: "left" })], { settled: true });
broken("G8", "waits for flush", [member("a", [alone], { pending: ["flush"] })], { settled: true });
broken("G8", "still sent a repair", [member("a", [alone])], { settled: true, strayTraffic: ["a repair"] });

broken("G9", "beyond its limit", [member("a", [], { peaks: { bytes: 11 } })], { queueLimits: { bytes: 10 } });
broken("G9", "has no limit", [member("a", [], { peaks: { frames: 1 } })], { queueLimits: { bytes: 10 } });

broken("G11", "with 1 of 2 votes", [member("a", [view(1, "ab", { observers: ["b"] })])], { quorum: 2 });
broken("G11", "which has no quorum", [member("a", [alone, total(0), got("a0")])], { quorum: 2 });
broken("G11", "not by the quorum that went on", [
  member("a", [ABC, view(2, "ab")]),
  member("b", [ABC, view(2, "ab")]),
  member("c", [ABC, total(0), got("c0")], crashed),
], { quorum: 2 });
broken("G11", "only 1 delivered it at one place", [
  member("a", [AB, total(0, { durable: true }), got("a0", "b0")]),
  member("b", [AB, total(0), got("b0", "a0")]),
], { quorum: 2 });
broken("G11", "later primary view", [
  member("a", [ABC, total(0, { durable: true }), got("a0")]),
  member("b", [ABC, got("a0")]),
  member("c", [ABC, view(2, "cd")]),
], { quorum: 2 });
broken("G11", "later primary view 2cd", [
  member("a", [view(1, "abcd"), total(0, { durable: true }), got("a0")], crashed),
  member("b", [view(1, "abcd"), got("a0")]),
  member("c", [view(1, "abcd"), view(2, "cd")]),
], { quorum: 2 });

const majority = { quorum: "majority" };
const ABCD = view(1, "abcd");
broken(
  "G14",
  "on two sides of a split",
  [..."abcd"].map((id) => member(id, [ABCD, view(2, id < "c" ? "ab" : "cd")])),
  majority,
);
broken("G14", "which is not primary", [member("a", [alone, total(0), got("a0")])], majority);
broken("G14", "disagree", [member("a", [AB]), member("b", [{ ...AB, primary: false }])], majority);
broken("G14", "not by the side that stayed primary", [
  member("a", [ABC, view(2, "ab")]),
  member("b", [ABC, view(2, "ab")]),
  member("c", [ABC, total(0), got("c0")], crashed),
], majority);
broken("G14", "nobody in the next primary view 2cd", [
  member("a", [ABC, total(0, { durable: true }), got("a0")]),
  member("b", [ABC, got("a0")]),
  member("c", [ABC, view(2, "cd")]),
], majority);

test("G14 allows a view that only its leader installed, and groups that were founded apart", () => {
  const members = [
    member("a", [ABCD, view(2, "abc")], crashed),
    ...[..."bcd"].map((id) => member(id, [ABCD, view(2, "bcd")])),
    ...[..."xy"].map((id) => member(id, [view(1, "xy")])),
  ];
  assertEquals(checkers.G14({ members, ...majority }), []);
});

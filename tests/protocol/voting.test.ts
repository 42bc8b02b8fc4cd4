import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { countVotes } from "../../src/protocol/membership/voting.ts";
import { makeBallot } from "../../src/wire/ballot.ts";

const idOf = (name: string) => name.repeat(16);
const ballot = (counter: number) => makeBallot(counter, idOf("f"));
const electorate = (counter: number, names: string, more = {}) => {
  return { ballot: ballot(counter), voters: [...names].map((name) => [idOf(name), name]), ...more };
};
const recordOf = (last, ...attempts) => ({ origin: ballot(1), last, attempts });

function report(name: string, record?, vote = {}) {
  const member = { id: idOf(name), name, observer: false, founders: 2 };
  return {
    member,
    epoch: record?.last.ballot,
    vote: { record, caughtUp: true, leaving: false, reset: false, ...vote },
  };
}

/** The voters of the next epoch, if it is primary. */
const votersAfter = (...reports) => countVotes(ballot(9), reports).next?.voters.map(([, name]) => name).join("");

test("once all voters have left, the rest start anew, unless the voters had lost one of them before", () => {
  const heard = report("d", recordOf(electorate(3, "ab", { final: true })));
  assertEquals(votersAfter(heard, report("e")), "de");
  assertEquals(votersAfter(heard, report("c", recordOf(electorate(2, "abc")), { veteran: true })), undefined);
});

test("the voters stay as they are until most of them have caught up", () => {
  const record = recordOf(electorate(2, "abc"));
  assertEquals(votersAfter(report("a", record), report("b", record)), "ab");
  assertEquals(votersAfter(report("a", record), report("b", record, { caughtUp: false })), "abc");
});

test("a tie goes to the voter that is first in the view, once it has caught up", () => {
  const record = recordOf(electorate(2, "ba"));
  const { next } = countVotes(ballot(9), [report("a", record), report("b", record)]);
  assertEquals([next.voters, next.before?.voters], [electorate(9, "ab").voters, record.last.voters]);
  assertEquals(votersAfter(report("a", record, { caughtUp: false }), report("b", record)), "ba");
});

test("leavers stay voters while those that are behind would be a majority of the rest", () => {
  const record = recordOf(electorate(2, "abc"));
  const leavers = ["a", "b"].map((name) => report(name, record, { leaving: true }));
  assertEquals(votersAfter(...leavers, report("c", record)), "c");
  assertEquals(votersAfter(...leavers, report("c", record, { caughtUp: false })), "abc");
});

test("new voters go on without the old ones only if a member has had the copies since the change", () => {
  const record = recordOf(electorate(3, "abc", { before: electorate(3, "abcde") }));
  const [b, c] = ["b", "c"].map((name) => report(name, record, { caughtUp: false, asOf: ballot(2) }));
  assertEquals(votersAfter(b, c), undefined);
  assertEquals(votersAfter(b, c, report("d", record)), "abc");
  assertEquals(votersAfter(b, report("c", record, { asOf: ballot(3) })), "abc");
});

test("the latest primary epoch that any member knows of is the one that counts", () => {
  const [old, late] = [recordOf(electorate(2, "abcde")), recordOf(electorate(3, "abc"))];
  assertEquals(votersAfter(report("c", late), report("d", old), report("e", old)), undefined);
});

test("a voter that has gone over to another succession has no vote in the old one", () => {
  const other = { origin: ballot(4), last: electorate(4, "cde"), attempts: [] };
  assertEquals(votersAfter(report("b", recordOf(electorate(2, "abc"))), report("c", other)), undefined);
});

test("a voter that was outside an attempt's view cannot say that it never began", () => {
  const last = electorate(2, "abcde");
  const record = recordOf(last);
  const leavers = [..."abc"].map((name) => report(name, record, { leaving: true }));
  const { next } = countVotes(ballot(3), [...leavers, report("d", record, { caughtUp: false }), report("0", record)]);
  assertEquals(next.voters.map(([, name]) => name).join(""), "abcde0");
  // Meanwhile a, b and the newcomer may have gone on.
  const doubting = [..."cd"].map((name) => report(name, recordOf(last, next)));
  assertEquals(votersAfter(...doubting, report("e", record)), undefined);
});

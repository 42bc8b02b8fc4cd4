import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import {
  absorb,
  compare,
  contains,
  covers,
  holdsStamped,
  mark,
  MOST_SEGMENTS,
  MOST_SENDERS,
  NO_ANCESTRY,
  outgrows,
} from "../../src/features/state/ancestry.ts";
import { historiesOf, MOST_HISTORIES } from "../../src/features/state/history.ts";
import { UpdateLog } from "../../src/features/state/update_log.ts";
import { Random } from "../../src/testing/random.ts";
import { after, BASE, founded, ordered } from "./copies.ts";

const through = (ancestry, epochs, fields = {}) =>
  Array.from({ length: epochs }).reduce((before, _, i) => after(before, `later${i}`, 1, fields), ancestry);

test("a copy contains what it was before, in the same epoch or an earlier one", () => {
  for (const later of [after(BASE, "e1", 3), after(BASE, "e2", 3)]) {
    assertEquals(compare(BASE, later), { contained: true, missing: 0, common: 10 });
    assertEquals(compare(later, BASE), { contained: false, missing: 3, common: 10 });
  }
  assert(contains(BASE, NO_ANCESTRY) && !contains(NO_ANCESTRY, BASE));
});

test("equal counts in different epochs are different updates", () => {
  assertEquals(compare(after(BASE, "e2", 3), after(BASE, "e3", 3)), { contained: false, missing: 3, common: 10 });
  assertEquals(compare(BASE, after(founded("f1"), "f1", 10)), { contained: false, missing: 10, common: undefined });
});

test("updates that are not total are compared by their sender", () => {
  const [left, right] = [[["a", 5], ["b", 1]], [["a", 2], ["b", 4]]].map((senders) =>
    after(BASE, "e2", 0, { senders })
  );
  assertEquals(compare(left, right), { contained: false, missing: 3, common: 13 });
  assert(contains(after(left, "e2", 0, { senders: [["b", 3]] }), right));
});

test("updates that a stale copy took say nothing of what came before them", () => {
  const current = after(after(BASE, "e2", 4), "e3", 1);
  const stale = after(BASE, "e3", 2, { kind: "stray" });
  assertEquals(compare(current, stale), { contained: false, missing: 4, common: 10 });
  const { stamp } = ordered(BASE, "e3", 1);
  assert(holdsStamped(current, stamp) && !holdsStamped(stale, stamp));
  assert(!holdsStamped(current, { ...stamp, totals: 2 }));
});

test("a mark sets a copy apart, though it adds no update", () => {
  assert(contains(mark(BASE, "e2="), BASE) && !contains(BASE, mark(BASE, "e2=")));
});

test("a merged copy contains all that went into it, counts each update once, and begins a lineage", () => {
  const [winner, other] = [after(BASE, "e2", 5), after(BASE, "e3", 2)];
  const stranger = after(founded("f1"), "f1", 7);
  const merged = absorb(winner, [other, stranger, other], "e4");
  for (const part of [winner, other, stranger]) assert(contains(merged, part) && !contains(part, merged));
  // The merge itself takes one position.
  assertEquals([merged.position, merged.lineage, merged.origin], [10 + 5 + 2 + 7 + 1, "e4", "e1"]);
  assertEquals(compare(after(other, "e3", 1), merged).missing, 1);
});

test("an ancestry is bounded, and what it has forgotten is never taken as contained", () => {
  const long = through(BASE, MOST_SEGMENTS + 5);
  assertEquals([long.segments.length, long.position], [MOST_SEGMENTS, 15 + MOST_SEGMENTS]);
  assert(!contains(long, BASE) && outgrows(long, BASE));
  assert(!outgrows(long, after(founded("f1"), "f1", 1)) && !outgrows(after(BASE, "e2", 1), BASE));
  const strayed = through(NO_ANCESTRY, MOST_SEGMENTS + 5, { kind: "stray" });
  assertEquals(compare(long, strayed), { contained: false, missing: 15, common: undefined });
  const senders = Array.from({ length: MOST_SENDERS / 4 }, (_, i) => [`m${i}`, 1]);
  assertEquals(through(BASE, 9, { senders }).segments.length, 4);
});

test("ancestries compare as the sets of updates that they stand for", () => {
  const random = new Random(1);
  for (let run = 0; run < 100; run++) {
    const copies = [{ ancestry: NO_ANCESTRY, updates: [] }];
    for (let epoch = 0; epoch < 12; epoch++) {
      const { ancestry, updates } = random.pick(copies);
      // Two members of one epoch, which got different parts of it.
      for (const _ of "ab") {
        const [totals, sent] = [random.integer(1, 3), random.integer(1, 3)];
        const named = (count, kind) => Array.from({ length: count }, (_, i) => `${epoch} ${kind} ${i}`);
        copies.push({
          ancestry: after(ancestry, `e${epoch}`, totals, { senders: [["a", sent]] }),
          updates: [...updates, ...named(totals, "total"), ...named(sent, "a")],
        });
      }
    }
    const [own, other] = [random.pick(copies), random.pick(copies)];
    const lacking = own.updates.filter((update) => !other.updates.includes(update)).length;
    const { contained, missing, common = 0 } = compare(own.ancestry, other.ancestry);
    assertEquals([contained, missing, common], [lacking === 0, lacking, own.updates.length - lacking]);
  }
});

const TOTAL = { sender: "a", total: true, placedBy: undefined };
const PERIOD = { key: "e2", epoch: "e2", attempt: "", quorum: { voters: 2, histories: ["h1"] } };

test("only a total update that a current copy takes under a quorum moves its stamp", () => {
  const log = new UpdateLog();
  log.count(PERIOD, true, TOTAL, 2);
  const { stamp } = log.ancestry;
  assertEquals(stamp, { key: "e2", totals: 2, epoch: "e2", decidedBy: "", voters: 2, histories: ["h1"] });
  log.count({ ...PERIOD, key: "e3", epoch: "e3" }, true, { ...TOTAL, total: false }, 1);
  log.count({ ...PERIOD, key: "e4", epoch: "e4" }, false, TOTAL, 1);
  log.count({ ...PERIOD, key: "e5", epoch: "e5", quorum: undefined }, true, TOTAL, 1);
  assertEquals([log.ancestry.stamp, log.ancestry.position], [stamp, 5]);
});

test("updates that two cuts placed are different updates, and the stamp bears the last cut of its epoch", () => {
  const [first, second] = ["e3", "e4"].map((cut) => {
    const log = new UpdateLog();
    log.count(PERIOD, true, TOTAL, 2);
    log.count(PERIOD, true, { ...TOTAL, placedBy: cut }, 1);
    return log;
  });
  assertEquals(compare(first.ancestry, second.ancestry), { contained: false, missing: 1, common: 2 });
  first.endEpoch("e2", "e5");
  first.endEpoch("e5", "e6");
  assertEquals([first, second].map(({ ancestry }) => ancestry.stamp.decidedBy), ["e5", "e4"]);
});

test("a copy keeps its updates through a reconnect but not its lineage, and nothing in another cluster", () => {
  const log = new UpdateLog();
  log.connect("one");
  log.ancestry = BASE;
  log.connect("one");
  assertEquals(log.ancestry, { ...BASE, lineage: "", lineageStart: 10 });
  log.connect("two");
  assertEquals(log.ancestry, NO_ANCESTRY);
});

test("a history goes on only while a quorum remembers it, and a new one supersedes all that are known", () => {
  const witness = (...histories) => ({ witness: true, histories });
  const restarted = { witness: false, histories: [] };
  assertEquals(historiesOf("e9", [witness("h1"), witness("h2", "h1"), restarted], 2), ["h2", "h1"]);
  assertEquals(historiesOf("e9", [witness("h2", "h1"), restarted], 2), ["e9", "h2", "h1"]);
  assertEquals(historiesOf("e9", [witness("h2", "h1"), witness("h3", "h1")], 2), ["e9", "h2", "h3", "h1"]);
  const many = Array.from({ length: MOST_HISTORIES }, (_, i) => `h${i}`);
  assertEquals(historiesOf("e9", [witness(...many)], 2), ["e9", ...many.slice(0, -1)]);
});

test("a copy covers another's last epoch however each settled it, if it has all that came before", () => {
  const took = (before, key, count) => after(before, key, count, { totalSenders: [["a", count]] });
  const [less, more] = [took(BASE, "e2/e3/0>e3", 2), took(took(BASE, "e2", 1), "e2>e4", 2)];
  assertEquals([covers(more, less), covers(less, more)], [true, false]);
  assertEquals(covers(more, took(after(BASE, "aside", 1), "e2/e3/0>e3", 2)), false);
});

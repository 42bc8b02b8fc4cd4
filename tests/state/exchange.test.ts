import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { Exchange } from "../../src/features/state/exchange.ts";
import { decodeReport, encodeReport, ReportCache } from "../../src/features/state/report.ts";
import { after, BASE, ordered, reportOf } from "./copies.ts";

const LATER = after(BASE, "e2", 1);
const scopes = (count, ancestry = BASE) =>
  Array.from({ length: count }, (_, i) => reportOf(ancestry, { scope: `/${i}` }));

/** Each member submits its reports. `deliver` hands every multicast that passes `test` to all, and keeps the others. */
function exchanging(reports) {
  const ids = Object.keys(reports);
  const [sent, waiting] = [[], []];
  const at = Object.fromEntries(ids.map((from) => {
    const multicast = (message) => [sent, waiting].forEach((list) => list.push({ from, ...message }));
    return [from, new Exchange(from, ids, multicast)];
  }));
  for (const id of ids) at[id].submit(reports[id].map(encodeReport));
  function deliver(test = (_) => true) {
    for (let index; (index = waiting.findIndex(test)) >= 0;) {
      const [message] = waiting.splice(index, 1);
      for (const id of ids) at[id].receive(message.from, message);
    }
  }
  return { at, deliver, senders: () => sent.filter(({ type }) => type === "reports").map(({ from }) => from), sent };
}

test("a report survives its encoding", () => {
  const ancestry = after(ordered(BASE, "e2", 2, { decidedBy: "e3" }), "e4", 1, { kind: "stray", senders: [["a", 2]] });
  const lists = { names: ["x", "y"], wants: ["z"], merges: ["y"], avoid: ["b"] };
  const report = reportOf(ancestry, {
    state: "broken",
    ...lists,
    prefer: "c",
    block: { digest: -5, hasRemnant: true },
  });
  assertEquals(decodeReport(encodeReport(report).bytes), report);
});

test("a report is encoded again whenever any part of it has changed", () => {
  const [cache, copy] = [new ReportCache(), {}];
  const report = reportOf(BASE, { block: { digest: 1, hasRemnant: false } });
  const changes = [
    ...["names", "wants", "merges", "avoid"].map((list) => ({ [list]: ["y"] })),
    ...[{ ancestry: LATER }, { state: "stale" }, { prefer: "b" }],
    ...[{ block: { digest: 2, hasRemnant: false } }, { block: { digest: 1, hasRemnant: true } }],
  ];
  for (const change of changes) {
    assert(cache.encode(copy, report) === cache.encode(copy, { ...report }));
    assertEquals(cache.encode(copy, { ...report, ...change }), encodeReport({ ...report, ...change }));
  }
});

test("members that agree send only their hashes, in whatever order they hold their scopes", () => {
  const { at, deliver, senders } = exchanging({ a: scopes(500), b: scopes(500).reverse() });
  deliver(({ from }) => from === "a");
  assert(!at.a.complete);
  deliver();
  assertEquals([at.a.complete, senders()], [true, []]);
  assertEquals(at.a.reportsOn("/7")("b"), reportOf(BASE, { scope: "/7" }));
});

test("where they differ, the first member with each version sends that bucket alone, and all learn the same", () => {
  const changed = scopes(500).with(7, reportOf(LATER, { scope: "/7" }));
  const { at, deliver, senders, sent } = exchanging({ a: scopes(500), b: changed, c: changed, d: [] });
  deliver(({ type, from }) => type === "hashes" || from === "a");
  assert(!at.a.complete);
  deliver();
  assertEquals(senders(), ["a", "b"]);
  assert(sent.at(-1).bytes.length < 20 * encodeReport(changed[7]).bytes.length);
  for (const id of "abc") {
    assertEquals([..."abcd"].map((other) => at[id].reportsOn("/7")(other)?.ancestry), [BASE, LATER, LATER, undefined]);
  }
});

test("many reports travel in parts", () => {
  const { at, deliver, senders } = exchanging({ a: scopes(3000), b: scopes(3000, LATER) });
  deliver();
  assert(senders().length > 2);
  assertEquals(at.a.reportsOn("/2999")("b").ancestry, LATER);
});

test("when a member is lost before its reports have come, the next that has them sends them", () => {
  const { at, deliver, senders } = exchanging({ a: scopes(1), b: scopes(1), c: scopes(1, LATER) });
  const survives = ({ type, from }) => type === "hashes" || from !== "a";
  deliver(survives);
  for (const id of "bc") at[id].retain(["b", "c"]);
  assert(!at.c.complete);
  deliver(survives);
  assertEquals([senders(), at.c.reportsOn("/0")("b").ancestry], [["a", "c", "b"], BASE]);
});

test("a member whose reports are unreadable counts as one without states, and a stranger is ignored", () => {
  const { at, deliver } = exchanging({ a: scopes(1), b: scopes(1, LATER) });
  deliver(({ type, from }) => type === "hashes" || from === "a");
  const unreadable = { type: "reports", bytes: Uint8Array.of(0xc1), last: true };
  at.a.receive("z", unreadable);
  assert(!at.a.complete);
  at.a.receive("b", unreadable);
  assertEquals([at.a.complete, at.a.reportsOn("/0")("b")], [true, undefined]);
});

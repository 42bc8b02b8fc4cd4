/** Merges by entries, on copies without a channel. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import fc from "fast-check";
import { Heap } from "../../src/blocks/map/heap.ts";
import { MapReplica } from "../../src/blocks/map/replica.ts";
import { MOST_SHARES, OPEN_SHARES } from "../../src/blocks/map/tally.ts";
import { TOMBSTONES } from "../../src/blocks/map/tombstones.ts";
import { ValueFormat } from "../../src/blocks/map/value_format.ts";
import { envelope, packBatch, writeOf } from "../../src/blocks/map/writes.ts";
import { msgpack } from "../../src/codec/msgpack.ts";
import { attached, copyInto, loadOf, streamed } from "./copies.ts";

const HOUR = 3.6e9;

/** Makes copies that share one true time, which each step moves on by a millisecond. */
function world() {
  let [nowMs, messages] = [0, 0];
  function copy(name: string) {
    const startMs = 1000 * name.charCodeAt(0);
    const host = { isWatched: () => false, localMs: () => startMs + nowMs };
    const block = new MapReplica("m", new ValueFormat("m", undefined), host);
    const status = attached(block);
    const take = ({ operation, origin }) => (status.position++, block.apply(operation, origin)[0]);
    function message(kind, key = "", value?, ttl?, id = name, stepMs = 1) {
      nowMs += stepMs;
      const write = writeOf(kind, key, kind === "set" || kind === "replace" ? msgpack.encode(value) : value, ttl);
      const operation = packBatch(block.clock, block.time.now(), 0, [write]);
      return { operation, origin: { from: { id, name: id }, id: `${id}-${++messages}` } };
    }
    const stored = () => Object.fromEntries(block.get().map(([key, bytes]) => [key, msgpack.decode(bytes)]));
    return { block, status, take, message, stored, write: (...args) => take(message(...args)) };
  }
  return { copy, wait: (ms: number) => void (nowMs += ms) };
}

/** Both end with the merged copy. They have the updates up to `since` in common. */
async function merge(winner, loser, since: number, kind = "returned") {
  const parting = { kind, byEntries: true, winnerSince: since, seenMerges: [], loserSince: since, members: [] };
  const reading = { kind: "split", winnerSince: 0, seenMerges: [], loserSince: 0, members: [] };
  const offers = [[reading, winner], [parting, loser]].map(([it, { block }]) => [it, block.contribution(it)]);
  const snapshot = winner.block.snapshot();
  const position = Math.max(winner.status.position, loser.status.position) + 1;
  const shared = () => ({
    position,
    contributions: offers.map(([parting, it]) => ({ parting, slices: streamed(it) })),
  });
  const dropped = [
    await winner.block.load(loadOf(shared())),
    await loser.block.load(loadOf({ ...shared(), snapshot: streamed(snapshot), since })),
  ];
  winner.status.position = loser.status.position = position;
  assertEquals([...loser.block.snapshot()], [...winner.block.snapshot()]);
  assertEquals(loser.block.digest(), winner.block.digest());
  return dropped.map((it) => it?.keys ?? []);
}

async function parted(past = (_) => {}) {
  const { copy, wait } = world();
  const a = copy("a");
  a.write("set", "first", 0);
  past(a);
  a.write("delete", "first");
  return { a, b: await copyInto(copy("b"), a), since: a.status.position, wait };
}

async function withFewTombstones(run) {
  const { count } = TOMBSTONES;
  Object.assign(TOMBSTONES, { count: 4 });
  await run().finally(() => Object.assign(TOMBSTONES, { count }));
}

const key = fc.constantFrom("x", "y");
const verb = (name: string, ...args) => fc.tuple(fc.constant(name), ...args);
const [set, remove, increment] = [
  verb("set", key, fc.nat(3).map((n) => 100 * n)),
  verb("delete", key),
  verb("increment", key, fc.integer({ min: -2, max: 9 })),
];
const anyWrite = fc.oneof(
  { weight: 3, arbitrary: set },
  { weight: 2, arbitrary: remove },
  { weight: 6, arbitrary: increment },
  verb("set", key, fc.constant("text"), fc.constant(HOUR)),
  verb("replace", key, fc.constant(1000)),
  verb("touch", key, fc.constant(undefined), fc.constant(2 * HOUR)),
  verb("clear"),
);
const onSides = (sides: number, write) => fc.array(fc.tuple(fc.nat(sides - 1), write, fc.nat(1)), { maxLength: 14 });

/** Sides with a common past, which may be empty, and each its own writes. A step of 0 gives two writes one stamp. */
async function sidesAfter(count: number, past, writes, ties: boolean) {
  const { copy } = world();
  const first = copy("a");
  for (const write of past) first.write(...write);
  const sides = [first];
  for (const name of "bcd".slice(0, count - 1)) sides.push(await copyInto(copy(name), first));
  const since = first.status.position;
  for (const [side, [kind, key, value, ttl], stepMs] of writes) {
    sides[side].write(kind, key, value, ttl, undefined, ties ? stepMs : 1);
  }
  return { sides, since };
}

test("any order of merges gives one result, whoever wins each, and a second time changes nothing", async () => {
  const pairs = fc.array(fc.tuple(fc.nat(3), fc.integer({ min: 1, max: 3 })), { maxLength: 4 });
  await fc.assert(
    fc.asyncProperty(fc.array(anyWrite, { maxLength: 5 }), onSides(4, anyWrite), pairs, async (past, writes, pairs) => {
      const results = [];
      const chance = pairs.map(([winner, step]) => [winner, (winner + step) % 4]);
      for (const order of [[[0, 1], [0, 2], [0, 3]], [[3, 2], [1, 0], [2, 1]], [...chance, [1, 3], [2, 0], [2, 1]]]) {
        const { sides, since } = await sidesAfter(4, past, writes, true);
        for (const [winner, loser] of order) await merge(sides[winner], sides[loser], since);
        results.push(sides[order.at(-1)[0]].stored());
      }
      assertEquals(results, results.map(() => results[0]));
    }),
    { numRuns: 150 },
  );
});

test("a key goes to its last set or deletion, with the increments of each side that went on after it", async () => {
  const write = fc.oneof(set, remove, increment, increment);
  await fc.assert(
    fc.asyncProperty(fc.array(write, { maxLength: 5 }), onSides(2, write), async (past, writes) => {
      const { sides: [a, b], since } = await sidesAfter(2, past, writes, false);
      await merge(a, b, since);
      for (const key of ["x", "y"]) {
        const own = [...past.map((write) => [-1, write]), ...writes].filter(([, write]) => write[1] === key);
        const lastReset = own.findLastIndex(([, [kind]]) => kind !== "increment");
        const [resetter, [, , base]] = own[lastReset] ?? [-1, []];
        const after = own.slice(lastReset + 1);
        // What the other side added before the reset is unseen by it, and counts if that side went on.
        const other = resetter < 0 || !after.some(([side]) => side !== resetter) ? -2 : 1 - resetter;
        const othersReset = own.findLastIndex(([side, [kind]]) => kind !== "increment" && side !== resetter);
        const unseen = own.slice(0, lastReset).filter(([side], at) => side === other && at > othersReset);
        const sum = (list) => list.reduce((total, [, [, , amount]]) => total + amount, 0);
        assertEquals(a.stored()[key], after.length === 0 ? base : (base ?? 0) + sum(after) + sum(unseen));
      }
    }),
    { numRuns: 300 },
  );
});

test("an increment that both sides applied counts once", async () => {
  const { a, b, since } = await parted((a) => a.write("increment", "k", 1));
  const underWay = a.message("increment", "k", 10);
  b.write("increment", "k", 100);
  for (const side of [a, b]) side.take(underWay);
  a.write("increment", "k", 1000);
  assertEquals([await merge(b, a, since), a.stored()], [[[], []], { k: 1111 }]);
});

test("both sides are told which of their writes a later one overrode", async () => {
  const { a, b, since } = await parted();
  for (const [side, key] of [[a, "1"], [b, "1"], [b, "2"], [a, "2"], [a, "3"], [b, "4"]]) {
    side.write("set", key, side === a ? "a" : "b");
  }
  assertEquals([await merge(a, b, since), a.stored()], [[["1"], ["2"]], { 1: "b", 2: "a", 3: "a", 4: "b" }]);
});

for (const winner of [0, 1]) {
  const mergeOf = (sides, since) => merge(sides[winner], sides[1 - winner], since);

  test(`neither touch nor replace revives a deleted key, and a touch saves one from expiry (${winner})`, async () => {
    const keys = ["touched", "replaced", "saved", "expired"];
    const { a, b, since, wait } = await parted((a) => keys.forEach((key) => a.write("set", key, 0, 1e6)));
    for (const key of ["touched", "replaced"]) a.write("delete", key);
    for (const key of ["touched", "saved"]) b.write("touch", key, undefined, HOUR);
    b.write("replace", "replaced", 1, HOUR);
    wait(2000);
    a.write("sweep");
    assertEquals(a.stored(), {});
    await mergeOf([a, b], since);
    assertEquals(a.stored(), { saved: 0 });
  });

  test(`a side that was away for longer than tombstones last revives nothing, and keeps what is new (${winner})`, () =>
    withFewTombstones(async () => {
      const keys = ["untouched", "rewritten", "touched", "counted", "short-lived", "again", "kept"];
      const { a, b, since, wait } = await parted((a) => keys.forEach((key) => a.write("set", key, 0)));
      for (const key of ["rewritten", "new"]) b.write("set", key, 1);
      b.write("increment", "counted", 1);
      for (const key of keys.slice(0, 4).concat("again")) a.write("delete", key);
      a.write("set", "short-lived", 1, 1000);
      for (let n = 0; n < 20; n++) a.write("delete", `other ${n}`), a.write("set", `brief ${n}`, 1, 1000);
      wait(10);
      a.write("sweep");
      b.write("touch", "touched");
      b.write("set", "again", 2);
      await mergeOf([a, b], since);
      assertEquals(a.stored(), { kept: 0, new: 1, again: 2 });
    }));

  test(`a clear removes what the other side wrote before it, also beyond the tombstones (${winner})`, () =>
    withFewTombstones(async () => {
      const { a, b, since } = await parted((a) => [..."12345678"].forEach((key) => a.write("set", key, 0)));
      b.write("set", "before", 1);
      a.write("clear");
      b.write("set", "after", 1);
      await mergeOf([a, b], since);
      assertEquals(a.stored(), { after: 1 });
    }));
}

test("unrelated copies lose no key, add their counts, and keep each deadline although their clocks differ", async () => {
  const { copy, wait } = world();
  const [a, b] = [copy("a"), copy("b")];
  a.write("set", "old", 1, HOUR);
  a.write("increment", "n", 1);
  wait(600_000);
  b.write("set", "both", "earlier");
  b.write("set", "new", 1, HOUR);
  b.write("delete", "old");
  b.write("increment", "n", 10);
  a.write("delete", "new");
  a.write("set", "both", "later");
  wait(60_000);
  await merge(b, a, 0, "unrelated");
  assertEquals(a.stored(), { old: 1, new: 1, n: 11, both: "later" });
  const minutesLeft = (key) => Math.round((a.block.entryOf(key).deadline - a.block.time.now()) / 6e7);
  assertEquals(["old", "new"].map(minutesLeft), [49, 59]);
});

test("a count that expired in a copy that could not sweep adds nothing to the next one", async () => {
  for (const kind of ["returned", "unrelated"]) {
    for (const awayWins of [false, true]) {
      const { a: away, b, since, wait } = await parted();
      away.write("increment", "n", 100, HOUR);
      wait(2 * 3_600_000);
      b.write("increment", "n", 1, HOUR);
      await (awayWins ? merge(away, b, since, kind) : merge(b, away, since, kind));
      assertEquals(b.stored(), { n: 1 });
    }
  }
});

test("counts that began apart last until the later deadline, or end together if one has ended", async () => {
  for (const [minutes, stored] of [[10, { n: 11 }], [40, {}]] as const) {
    const { a, b, since, wait } = await parted();
    a.write("increment", "n", 1, HOUR);
    wait(30 * 60_000);
    b.write("increment", "n", 10, HOUR);
    const { deadline } = b.block.entryOf("n");
    wait(minutes * 60_000);
    a.write("sweep");
    await merge(a, b, since);
    assertEquals(a.stored(), stored);
    if ("n" in stored) assertEquals(a.block.entryOf("n").deadline, deadline);
  }
});

test("a counter keeps a bounded number of shares, and still adds up", async () => {
  const addFromMany = (side, from: number, count: number) => {
    for (let n = from; n < from + count; n++) side.write("increment", "k", 1, undefined, `writer ${n}`);
  };
  const { a, b, since } = await parted((a) => addFromMany(a, 0, 2 * MOST_SHARES));
  addFromMany(a, 1000, 20);
  addFromMany(b, 2000, 30);
  await merge(a, b, since);
  assertEquals([a.stored().k, a.block.entryOf("k").amendments.shares.length], [2 * MOST_SHARES + 50, MOST_SHARES]);
});

test("a writer's old increments count once, though it goes on after the other side has given up its share", async () => {
  const add = (side, writer: string, amount = 1) => side.write("increment", "k", amount, undefined, writer);
  for (const before of [OPEN_SHARES - 1, OPEN_SHARES, MOST_SHARES - 1]) {
    const { a, b, since } = await parted((a) => {
      add(a, "seldom", 1000);
      for (let n = 0; n < before; n++) add(a, `before ${n}`);
    });
    for (let n = 0; n < OPEN_SHARES - 2; n++) add(a, `after ${n}`);
    add(b, "seldom");
    await merge(a, b, since);
    assertEquals(a.stored().k, 1000 + before + OPEN_SHARES - 1);
  }
});

test("a batch with a field of the wrong kind is refused as a whole", () => {
  const fieldsOf = (...fields) =>
    envelope.safeParse([1, { kind: "delete", key: "", batch: [1, 1, 0, fields] }]).success;
  const bytes = Uint8Array.of(1);
  assert(fieldsOf(0, "k", bytes, 5, null));
  const faults = [[0, "k", bytes], [15, "k", bytes, 5, null], [0, 1, bytes, 5, null], [0, "k", 1, 5, null]];
  for (const fields of [...faults, [7, "k", NaN, 5, null], [0, "k", bytes, -1, null], [0, "k", bytes, 1e300, null]]) {
    assert(!fieldsOf(...fields), `${fields}`);
  }
});

test("a heap gives the least first, and of equals the least key, after any changes", () => {
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.nat(30), fc.option(fc.nat(9))), { maxLength: 200, size: "max" }), (steps) => {
      const heap = new Heap((item, index) => item.index = index);
      const items = new Map();
      for (const [n, priority] of steps) {
        const [old, item] = [items.get(n), { key: `${100 + n}`, priority }];
        if (priority === null) old && heap.remove(old.index), items.delete(n);
        else old ? heap.replace(old.index, item, priority) : heap.add(item, priority), items.set(n, item);
        const sorted = [...items.values()].sort((a, b) => a.priority - b.priority || a.key - b.key);
        assertEquals([heap.first, heap.count(4, () => true)], [
          sorted[0],
          sorted.filter((it) => it.priority <= 4).length,
        ]);
      }
    }),
    { numRuns: 30 },
  );
});

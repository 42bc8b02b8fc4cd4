import { test } from "node:test";
import { assert, assertEquals, assertRejects, assertStringIncludes } from "@std/assert";
import fc from "fast-check";
import { z } from "zod";
import { CAPACITY } from "../../src/blocks/map/contents.ts";
import { VALUES } from "../../src/blocks/map/loading.ts";
import { TOMBSTONES } from "../../src/blocks/map/tombstones.ts";
import { ValueFormat } from "../../src/blocks/map/value_format.ts";
import { MapReplica } from "../../src/blocks/map/replica.ts";
import { msgpack } from "../../src/codec/msgpack.ts";
import { attached, copyInto, loadOf, merge, streamed, viewOf } from "./copies.ts";

function holder(schema?) {
  const [changes, complaints] = [[], []];
  const format = new ValueFormat("m", schema);
  const block = new MapReplica("m", format, {
    isWatched: () => true,
    changed: (change) => changes.push(change),
    invalid: ({ message }) => complaints.push(message),
    self: () => ({ id: "self" }),
    localMs: () => 0,
  });
  const status = attached(block);
  const apply = (write, id = "w") => (status.position++, block.apply(write, { from: { id, name: id } }));
  return {
    block,
    format,
    status,
    changes,
    complaints,
    apply,
    set: (key, value, owner?) => apply({ kind: "set", key, value: msgpack.encode(value), owned: !!owner }, owner),
    delete: (key) => apply({ kind: "delete", key }),
    clear: () => apply({ kind: "clear" }),
    stored: () => Object.fromEntries(block.get().map(([key, bytes]) => [key, msgpack.decode(bytes)])),
  };
}

/** Two copies with these entries in common. The loser's member "c" owns those whose keys begin with "own". */
async function parted(...keys: string[]) {
  const winner = holder();
  for (const key of keys) winner.set(key, 0, key.startsWith("own") ? "c" : undefined);
  const loser = await copyInto(holder(), winner);
  winner.block.view(viewOf("a"));
  return { winner, loser, since: keys.length };
}

async function withLimits(limits, lower, run) {
  const real = { ...limits };
  Object.assign(limits, lower);
  await run().finally(() => Object.assign(limits, real));
}

const keys = fc.constantFrom("a", "b", "c", "d");
const writes = fc.array(fc.oneof(
  { weight: 6, arbitrary: fc.tuple(fc.constant("set"), keys, fc.nat(3)) },
  { weight: 3, arbitrary: fc.tuple(fc.constant("delete"), keys) },
  fc.tuple(fc.constant("clear")),
));

/** The last write to each key, where `undefined` is a deletion. */
function lastWrites(list, cleared: string[]) {
  const pairs = ([kind, key, value]) => kind === "clear" ? cleared.map((key) => [key, undefined]) : [[key, value]];
  return Object.fromEntries(list.flatMap(pairs));
}

const present = (entries) => Object.fromEntries(Object.entries(entries).filter(([, value]) => value !== undefined));

test("any merge leaves equal copies with the entries that its rule names, and events that add up to them", async () => {
  const kinds = fc.constantFrom("split", "returned", "unrelated");
  await fc.assert(
    fc.asyncProperty(kinds, writes, writes, writes, async (kind, past, won, lost) => {
      if (kind === "unrelated") past = [];
      const winner = holder();
      for (const [verb, ...args] of past) winner[verb](...args);
      const loser = await copyInto(holder(z.int()), winner);
      const common = winner.stored();
      for (const [verb, ...args] of won) winner[verb](...args);
      for (const [verb, ...args] of lost) loser[verb](...args);
      const [winners, losers] = [winner.stored(), loser.stored()];
      const all = ["a", "b", "c", "d"];
      const expected = {
        split: winners,
        returned: present({ ...common, ...lastWrites(lost, all), ...lastWrites(won, all) }),
        unrelated: { ...losers, ...winners },
      }[kind];
      const dropped = await merge(winner, loser, kind, past.length);
      assertEquals(winner.stored(), expected);
      assertEquals([...loser.block.snapshot()], [...winner.block.snapshot()]);
      assertEquals(loser.block.digest(), winner.block.digest());
      for (const { changes } of [winner, loser]) {
        const heard = {};
        for (const { key, value, previous } of changes) {
          assertEquals(previous, heard[key]);
          heard[key] = value;
        }
        assertEquals(present(heard), expected);
      }
      // A `clear` writes only the keys that it finds.
      const written = new Set([...Object.keys(common).filter(() => lost.some(([verb]) => verb === "clear"))]);
      for (const [, key] of lost) if (key) written.add(key);
      const undone = [...written].filter((key) => losers[key] !== expected[key]).sort();
      assertEquals(dropped && [...dropped.keys].sort(), undone.length > 0 ? undone : undefined);
      if (dropped) assertEquals(dropped.value, new Map(Object.entries(losers).filter(([key]) => undone.includes(key))));
    }),
    { numRuns: 500 },
  );
});

test("the digest depends on keys, bytes and owners, and not on the writes that led to them", () => {
  fc.assert(fc.property(writes, (list) => {
    const [one, other] = [holder(), holder(z.never())];
    for (const [verb, ...args] of list) one[verb](...args);
    for (const [key, value] of Object.entries(one.stored()).reverse()) other.set(key, value);
    assertEquals(other.block.digest(), one.block.digest());
  }));
  const digests = [[], [["a", 1]], [["a", 1, "c"]], [["b", 1]], [["a", 1], ["b", 2]], [["a", 2], ["b", 1]]].map(
    (rows) => {
      const { block, set } = holder();
      for (const row of rows) set(...row);
      return block.digest();
    },
  );
  assertEquals(new Set(digests).size, digests.length);
});

test("a snapshot holds the moment of its capture, in slices of about 64 KiB", async () => {
  const provider = holder();
  assertEquals([...provider.block.snapshot()], []);
  for (let n = 0; n < 3000; n++) provider.set(`key ${n}`, "x".repeat(100));
  provider.set("large", new Uint8Array(200_000));
  const [snapshot, rows] = [provider.block.snapshot(), provider.block.get()];
  provider.clear();
  const sizes = [...snapshot].map(({ length }) => length);
  assert(sizes.length > 5 && sizes.slice(0, -1).every((size) => size <= 65_536), `${sizes}`);
  const joiner = holder();
  let [pauses, toldBetween] = [0, new Set()];
  const pause = () => void (pauses++, toldBetween.add(joiner.changes.length));
  await joiner.block.load(loadOf({ snapshot: streamed(snapshot), pause }));
  assertEquals([joiner.block.get(), joiner.changes.length], [rows, 3001]);
  assert(pauses > 50 && toldBetween.size > 50);
});

test("values that a large load lets go are told of, and are made again once when they are read", () =>
  withLimits(VALUES, { keptPerLoad: 1 }, async () => {
    const provider = holder();
    for (const [key, n] of [["kept", 1], ["let go", 2], ["refused", "3"]]) provider.set(key, { n });
    const { block, format, changes, set } = await copyInto(holder(z.object({ n: z.int() })), provider);
    const entry = block.entryOf("let go");
    assertEquals([typeof entry.value, block.size, format.valueOf(entry)], ["symbol", 2, { n: 2 }]);
    assert(format.valueOf(entry) === format.valueOf(entry));
    set("let go", { n: 4 });
    assertEquals(changes.map(({ previous, value }) => [previous?.n, value.n]), [[undefined, 1], [undefined, 2], [
      2,
      4,
    ]]);
  }));

test("a load that is given up, or meets a malformed slice, changes nothing", async () => {
  const { winner, loser } = await parted("k");
  loser.set("new", 1);
  const giveUp = () => assert(false, "given up");
  const parting = { kind: "unrelated", winnerSince: 0, seenMerges: [], loserSince: 0, members: [] };
  const contributions = [{ parting, slices: streamed(loser.block.contribution(parting)) }];
  await assertRejects(() => winner.block.load(loadOf({ contributions, commit: giveUp })), Error, "given up");
  const good = msgpack.decode([...loser.block.snapshot()][0]);
  const faults = [{ keys: [1, 2] }, { owners: [] }, { sizes: [1, 2] }, { values: Uint8Array.of(0, 0xc1) }];
  for (const bad of [Uint8Array.of(0xc1), ...faults.map((fault) => msgpack.encode({ ...good, ...fault }))]) {
    await assertRejects(() => winner.block.load(loadOf({ snapshot: streamed([bad]) })), Error, 'the map "m"');
  }
  assertEquals(winner.apply({ kind: "set", key: "k", value: Uint8Array.of(0xc1), owned: false }), false);
  assertEquals([winner.stored(), winner.changes.length, winner.complaints.length], [{ k: 0 }, 1, 1]);
});

test("a write that comes while a load's events are being told is told after them", async () => {
  const provider = holder();
  for (let n = 0; n < 200; n++) provider.set(`${n}`, n);
  const joiner = holder();
  const pause = () => void (joiner.changes.length > 0 && joiner.changes.length < 200 && joiner.set("199", "late"));
  await joiner.block.load(loadOf({ snapshot: streamed(provider.block.snapshot()), pause }));
  assertEquals(joiner.changes.slice(199).map(({ value }) => value), [199, "late"]);
});

test("an owned entry comes back after a split, unless the winner has deleted or overwritten it since", async () => {
  const { winner, loser, since } = await parted("own kept", "own deleted", "own replaced", "own taken");
  winner.delete("own deleted");
  winner.set("own replaced", 1);
  winner.set("own taken", 1, "d");
  winner.set("own in flight", 1, "c");
  loser.set("own in flight", 1, "c");
  winner.block.view(viewOf("a"));
  loser.set("own new", 2, "c");
  assertEquals([winner.block.hasRemnant, loser.block.hasRemnant], [false, true]);
  assertEquals(await merge(winner, loser, "split", since, ["c"]), undefined);
  assertEquals(winner.stored(), { "own replaced": 1, "own kept": 0, "own in flight": 1, "own new": 2 });

  const cleared = await parted("own");
  cleared.winner.clear();
  await merge(cleared.winner, cleared.loser, "split", cleared.since, ["c"]);
  assertEquals(cleared.loser.stored(), {});
});

test("tombstones are bounded, and no deleted entry comes back for want of one", () =>
  withLimits(TOMBSTONES, { count: 8 }, async () => {
    const { winner, loser, since } = await parted("own kept", "own deleted", "plain");
    winner.delete("own deleted");
    loser.delete("plain");
    for (let n = 0; n < 100; n++) for (const side of [winner, loser]) side.delete(`${n}`);
    assert(msgpack.decode([...winner.block.snapshot()][0]).keys.length <= 10);
    assertEquals((await merge(winner, loser, "split", since, ["c"])).keys, ["plain"]);
    assertEquals(winner.stored(), { plain: 0, "own kept": 0 });
  }));

test("a returned copy's clear holds for more keys than there are tombstones", () =>
  withLimits(TOMBSTONES, { count: 2 }, async () => {
    const { winner, loser, since } = await parted(..."abcdefgh");
    loser.clear();
    loser.set("b", 2);
    winner.set("a", 1);
    await merge(winner, loser, "returned", since);
    assertEquals(loser.stored(), { a: 1, b: 2 });
  }));

test("a merge does not overfill a map, and says what found no room", () =>
  withLimits(CAPACITY, { entries: 2 }, async () => {
    const [winner, loser] = [holder(), holder()];
    winner.set("a", 1);
    loser.set("b", 2);
    loser.set("c", 3);
    assertEquals(await merge(winner, loser, "unrelated"), { keys: ["c"], value: new Map([["c", 3]]) });
  }));

test("members with any schemas come to one verdict, which is true only of what the writer reads as expected", () => {
  const schemas = [
    undefined,
    z.object({ n: z.int() }),
    z.object({ n: z.int(), unit: z.string().default("kg") }),
    z.object({ n: z.int(), unit: z.string() }),
    z.object({ n: z.int().transform((n) => 2 * n) }),
  ];
  const values = fc.record({ n: fc.nat(2), unit: fc.constantFrom("kg", "g") }, { requiredKeys: ["n"] })
    .map((value) => ({ ...value }));
  fc.assert(
    fc.property(fc.nat(4), values, values, values, (index, seen, met, expected) => {
      const members = schemas.map(holder);
      const { block, format, set } = members[index];
      set("k", seen);
      const expectation = format.expect(expected, block.entryOf("k"));
      for (const member of members) member.set("k", met);
      const isExpected = format.readsAs(block.entryOf("k"), expected);
      const write = { kind: "compareAndSet", key: "k", value: msgpack.encode(0), owned: false, ...expectation };
      const verdicts = new Set(members.map(({ apply }) => apply(write) === true));
      assertEquals(verdicts.size, 1);
      if (verdicts.has(true) || JSON.stringify(seen) === JSON.stringify(met)) assertEquals([...verdicts], [isExpected]);
    }),
    { numRuns: 1000 },
  );
});

test("beside an older member the verdict is that of the schema's output, and positions are forgotten", () => {
  const old = holder(z.object({ n: z.int().transform((n) => 2 * n) }));
  old.set("k", { n: 1 });
  old.set("kept", { n: 1 });
  old.delete("gone");
  old.status.legacy = true;
  const swap = (n) =>
    old.apply({ kind: "compareAndSet", key: "k", value: msgpack.encode({ n: 5 }), owned: false, expected: { n } });
  assertEquals([swap(1) === true, swap(2)], [false, true]);
  const joiner = holder();
  joiner.block.set(old.block.get());
  assertEquals([[...joiner.block.snapshot()], joiner.block.digest()], [[...old.block.snapshot()], old.block.digest()]);
});

test("a copy full of refused entries raises a hundred complaints, of which the last counts the rest", async () => {
  const provider = holder();
  for (let n = 0; n < 150; n++) provider.set(`${n}`, "text");
  const { complaints, block } = await copyInto(holder(z.int()), provider);
  assertEquals([complaints.length, block.size, block.digest()], [100, 0, provider.block.digest()]);
  assertStringIncludes(complaints[99], "50 more");
});

test("what was written beside an older member is reported when a copy with nothing in common replaces it", async () => {
  const [winner, loser] = [holder(), holder()];
  loser.status.legacy = true;
  loser.set("old", 1);
  assertEquals(await merge(winner, loser, "split"), { keys: ["old"], value: new Map([["old", 1]]) });
});

import { test } from "node:test";
import { assert, assertEquals, assertRejects } from "@std/assert";
import fc from "fast-check";
import { CounterReplica, MOST_SHARES } from "../../src/blocks/counter/replica.ts";
import { msgpack } from "../../src/codec/msgpack.ts";
import { attached, copyInto, loadOf, merge, streamed } from "./copies.ts";

const serials = new Map<string, number>();

function holder() {
  const block = new CounterReplica("c");
  const status = attached(block);
  function add(writer: string, amount: number) {
    status.position++;
    const serial = (serials.get(writer) ?? 0) + 1;
    serials.set(writer, serial);
    return block.apply(amount, { from: { id: writer }, id: `${writer}-${2 * serial}` }, serial);
  }
  return { block, status, add };
}

const additions = (...writers) => fc.array(fc.tuple(fc.constantFrom(...writers), fc.integer({ min: -9, max: 9 })));
const sum = (...lists) => lists.flat().reduce((total, [, amount]) => total + amount, 0);

test("a copy that comes back adds its own additions once, also when an older or a newer one follows it", async () => {
  const [all, left, right] = [additions("a", "b"), additions("a", "x"), additions("b", "y")];
  await fc.assert(fc.asyncProperty(all, left, right, right, fc.boolean(), async (past, won, lost, later, newFirst) => {
    const winner = holder();
    for (const addition of past) winner.add(...addition);
    const older = await copyInto(holder(), winner);
    for (const addition of won) winner.add(...addition);
    for (const addition of lost) older.add(...addition);
    const newer = await copyInto(holder(), older);
    for (const addition of later) newer.add(...addition);
    const twin = await copyInto(holder(), newer);
    for (const loser of newFirst ? [newer, older, twin] : [older, newer, twin]) {
      assertEquals(await merge(winner, loser, past.length > 0 ? "returned" : "unrelated", past.length), undefined);
      assertEquals([loser.block.get(), loser.block.digest()], [winner.block.get(), winner.block.digest()]);
    }
    assertEquals(winner.block.get(), sum(past, won, lost, later));
  }));
});

test("a lost split drops the loser's additions, and a copy that brings them back undoes none of the writer's later", async () => {
  const winner = holder();
  winner.add("a", 10);
  const loser = await copyInto(holder(), winner);
  for (const amount of [1, 1]) loser.add("c", amount);
  const stray = await copyInto(holder(), loser);
  const digest = loser.block.digest();
  assertEquals([await merge(winner, loser, "split", 1), loser.block.get()], [{ value: 12 }, 10]);
  assert(loser.block.digest() !== digest);
  winner.add("c", 100);
  assertEquals([await merge(winner, stray, "returned", 1), winner.block.get()], [undefined, 112]);
});

test("a merge keeps both additions of a writer that made them on different copies, whichever is the later", async () => {
  for (const order of [[0, 1], [1, 0]]) {
    const first = holder();
    first.add("a", 1);
    const copies = [first, await copyInto(holder(), first)];
    for (const index of order) copies[index].add("a", [10, 100][index]);
    assertEquals([await merge(first, copies[1], "returned", 1), first.block.get()], [undefined, 111]);
  }
});

test("shares are bounded, and a counter that has outlived them, or an older member, still adds in full", async () => {
  for (const legacy of [false, true]) {
    const [old, mistaken] = [holder(), holder()];
    old.status.legacy = legacy;
    for (let n = 0; n < MOST_SHARES + 500; n++) old.add(`w${n}`, 1);
    assertEquals(msgpack.decode([...old.block.snapshot()][0]).shares.length, legacy ? 0 : MOST_SHARES);
    old.status.legacy = false;
    mistaken.add("new", 7);
    await merge(mistaken, old, "unrelated");
    assertEquals([old.block.get(), mistaken.block.get()], [MOST_SHARES + 507, MOST_SHARES + 507]);
  }
});

test("a merge leaves out what would take the value past the safe integers, and says so", async () => {
  const [winner, loser] = [holder(), holder()];
  winner.add("a", Number.MAX_SAFE_INTEGER);
  loser.add("b", 1);
  assertEquals([await merge(winner, loser, "unrelated"), loser.block.get()], [{ value: 1 }, Number.MAX_SAFE_INTEGER]);
});

test("a malformed snapshot of a counter changes nothing", async () => {
  const { block, add } = holder();
  add("a", 3);
  for (const slices of [[], [msgpack.encode({ value: 0.5 })], [...block.snapshot(), ...block.snapshot()]]) {
    await assertRejects(() => block.load(loadOf({ snapshot: streamed(slices) })), Error, 'the counter "c"');
  }
  assertEquals(block.get(), 3);
});

test("what was added beside an older member is reported when a copy with nothing in common replaces it", async () => {
  const [winner, loser] = [holder(), holder()];
  loser.status.legacy = true;
  loser.add("a", 5);
  assertEquals(await merge(winner, loser, "split"), { value: 5 });
});

test("an addition that also reached a copy that had started anew counts once, with those around it", async () => {
  const [old, anew] = [holder(), holder()];
  old.add("a", 1);
  for (const copy of [old, anew]) {
    serials.set("a", serials.get("a") - (copy === anew ? 1 : 0));
    copy.add("a", 10);
  }
  old.add("a", 100);
  assertEquals([await merge(anew, old, "unrelated"), anew.block.get()], [undefined, 111]);
});

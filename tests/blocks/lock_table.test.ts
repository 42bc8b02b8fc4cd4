import { test } from "node:test";
import { assert, assertEquals, assertRejects } from "@std/assert";
import { Action, MOST_ENTRIES } from "../../src/blocks/locks/lock_table.ts";
import { LockTableReplica } from "../../src/blocks/locks/lock_table_replica.ts";
import { msgpack } from "../../src/codec/msgpack.ts";
import { attached, copyInto, loadOf, merge, streamed, viewOf } from "./copies.ts";

let writes = 0;

function holder() {
  const [clock, told] = [{ now: 5000 }, []];
  const tell = (member, id, outcome) => told.push(`${member}${id} ${outcome}`);
  const block = new LockTableReplica("l", { now: () => clock.now, tell, loaded() {}, resign: () => [] });
  const write = (member, steps, { floor = 0, leaseMs = 1000, expiries = [] } = {}) =>
    block.apply([leaseMs, floor, expiries, steps], member, `w${++writes}`);
  const request = (member, id, name, options = {}) => write(member, [[Action.exclusive, id, name]], options);
  const lines = () => [...block.table.entries()].map((it) => `${it.line.name}: ${it.session.member} ${it.token}`);
  return { block, status: attached(block), clock, told, write, request, lines };
}

test("a large table travels in slices, and its digest follows its requests", async () => {
  const provider = holder();
  provider.request("a", 1, "x");
  const digest = provider.block.digest();
  provider.write("b", Array.from({ length: 6000 }, (_, id) => [Action.shared, id, id % 2 ? "x" : "y"]));
  const joiner = await copyInto(holder(), provider);
  assert([...provider.block.snapshot()].length > 2 && provider.block.digest() !== digest);
  for (const { block } of [provider, joiner]) block.apply([1000, 0, [], [[Action.release, 1, ""]]], "a", "same");
  assertEquals([joiner.lines(), joiner.block.digest()], [provider.lines(), provider.block.digest()]);
  const other = holder();
  other.block.set(provider.block.get());
  assertEquals([other.block.digest(), other.block.summary()], [provider.block.digest(), { held: 6000, waiting: 0 }]);
});

test("a malformed copy is refused, and changes nothing", async () => {
  const { block, request, lines } = holder();
  request("a", 1, "x");
  const session = ["b", "b", 1000, "w", 1];
  const held = [0, 1, "y", false, 1];
  for (
    const slices of [[], [7], [[1, [], [held]]], [[1, [session], [held, held]]], [[1, [session], [held.with(4, 0)]]]]
  ) {
    const snapshot = streamed(slices.map((slice) => msgpack.encode(slice)));
    await assertRejects(() => block.load(loadOf({ snapshot })), Error, 'the lock-manager "l"');
  }
  assertEquals(lines(), ["x: a 1"]);
});

test("a renewal that overtakes the end of its lease keeps the locks", () => {
  const { block, clock, write, request, lines } = holder();
  request("a", 1, "x");
  const due = () => block.expiries(viewOf("a", "b"), "b");
  clock.now += 1049;
  assertEquals(due(), []);
  clock.now += 1;
  const expiries = due();
  write("a", []);
  write("b", [], { expiries });
  assertEquals([expiries.length, lines(), due()], [1, ["x: a 1"], []]);
});

test("an absent member loses at once a grant that it never followed with a write, and keeps the others", () => {
  const { block, write, request, lines } = holder();
  request("b", 1, "x");
  request("a", 1, "x");
  request("a", 2, "y");
  write("b", [[Action.release, 1, ""]]);
  write("b", [], { expiries: block.expiries(viewOf("b"), "b") });
  assertEquals([lines(), block.expiries(viewOf("b"), "b")], [["y: a 2"], []]);
});

test("a higher token displaces the winner's holders, and both sides' locks stay blocked for their leases", async () => {
  const [winner, loser] = [holder(), holder()];
  winner.request("a", 1, "x", { leaseMs: 2000 });
  winner.request("b", 1, "x");
  loser.request("c", 1, "x", { floor: 7 });
  assertEquals(await merge(winner, loser, "unrelated"), { value: { token: 7 } });
  assertEquals(winner.block.digest(), loser.block.digest());
  for (const { block, clock, write, lines } of [winner, await copyInto(holder(), loser)]) {
    assert(!block.table.sessions.has("a") && !block.table.sessions.has("c"));
    for (const left of [["x: a 1", "x: b 0"], ["x: b 8"]]) {
      clock.now += 1050;
      write("b", [], { expiries: block.expiries(viewOf("a", "b", "c"), "b") });
      assertEquals(lines(), left);
    }
  }
});

test("the winner's holders stay if the loser gave no higher token, and a split leaves the winner as it is", async () => {
  for (const [kind, floor, expected] of [["returned", 0, ["x: a 1", "y: c 1"]], ["split", 7, ["x: a 1"]]]) {
    const [winner, loser] = [holder(), holder()];
    winner.request("a", 1, "x");
    loser.request("c", 1, "y", { floor });
    await merge(winner, loser, kind);
    assertEquals([winner.lines(), loser.lines(), winner.block.table.sessions.has("a")], [expected, expected, true]);
  }
});

test("a full table refuses a request, and takes one again after a release", () => {
  const { told, write } = holder();
  write("a", Array.from({ length: MOST_ENTRIES }, (_, id) => [Action.exclusive, id, "x"]));
  write("a", [[Action.shared, 1e6, "y"], [Action.release, 1, ""], [Action.shared, 2e6, "y"]]);
  assertEquals(told, ["a0 granted", "a1000000 full", "a2000000 granted"]);
});

test("a name and a member are forgotten with their last request", () => {
  const { block: { table }, write, request } = holder();
  request("a", 1, "x");
  const [{ line }] = table.entries();
  write("a", [[Action.release, 1, ""]]);
  assertEquals([table.sessions.size, table.size], [0, 0]);
  request("a", 2, "x");
  assert([...table.entries()][0].line !== line);
});

import { test } from "node:test";
import { assert, assertEquals, assertRejects } from "@std/assert";
import { WaitQueue } from "../../src/blocks/locks/wait_queue.ts";
import { msgpack } from "../../src/codec/msgpack.ts";
import { attached, copyInto, loadOf, merge, streamed } from "./copies.ts";

function holder() {
  const block = new WaitQueue("lock", "l", { now: () => 5000, loaded() {} });
  const apply = (kind, ticket, rest = {}) => block.apply({ kind, ticket, ...rest }, ticket[0]);
  function claim(ticket: string, floor = 0, leaseMs = 1000) {
    apply("join", ticket);
    return apply("claim", ticket, { floor, leaseMs });
  }
  return { block, status: attached(block), apply, claim };
}

test("a long line travels in slices, and its digest follows its tickets", async () => {
  const provider = holder();
  provider.claim("a:0");
  const digest = provider.block.digest();
  for (let n = 0; n < 4000; n++) provider.apply("join", `b:${n}`);
  const joiner = await copyInto(holder(), provider);
  assert([...provider.block.snapshot()].length > 1 && provider.block.digest() !== digest);
  assertEquals([joiner.block.get(), joiner.block.digest()], [provider.block.get(), provider.block.digest()]);
  joiner.apply("quit", "b");
  assertEquals(joiner.block.digest(), digest);
  for (const slices of [[], [msgpack.encode({ tickets: [1] })]]) {
    await assertRejects(() => joiner.block.load(loadOf({ snapshot: streamed(slices) })), Error, 'the lock "l"');
  }
});

test("a higher token displaces the winner's holder, and the next waits out the longer lease", async () => {
  const [winner, loser] = [holder(), holder()];
  winner.claim("a:1", 0, 2000);
  loser.claim("c:1", 7);
  await merge(winner, loser, "unrelated");
  for (const { block, claim } of [winner, loser]) {
    assertEquals([block.holder, claim("b:1")], [undefined, { token: 8, owedUntil: 7100 }]);
  }
});

test("the winner's holder stays if its token is no lower, and its renewals do not pay the loser's lease", async () => {
  const [winner, loser] = [holder(), holder()];
  winner.claim("a:1");
  loser.claim("c:1");
  assertEquals(await merge(winner, loser, "unrelated"), { value: { token: 1 } });
  for (const { block, apply, claim } of [winner, await copyInto(holder(), loser)]) {
    assertEquals([block.holder, apply("renew", "a:1").token], ["a", 1]);
    apply("leave", "a:1");
    assertEquals([claim("b:1"), apply("renew", "b:1").owedUntil], [{ token: 2, owedUntil: 6050 }, undefined]);
  }
});

test("the losing side of a split leaves the winner's line as it is", async () => {
  const [winner, loser] = [holder(), holder()];
  winner.claim("a:1");
  loser.claim("c:1", 7);
  const standing = winner.block.get();
  assertEquals([await merge(winner, loser, "split"), loser.block.get()], [{ value: { token: 7 } }, standing]);
});

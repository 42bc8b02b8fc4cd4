import { test } from "node:test";
import { assert, assertEquals, assertRejects } from "@std/assert";
import { Simulator } from "../../src/testing/mod.ts";
import { failure, form, join, together } from "./group.ts";

test("a pause is a quiet point: all that was sent has been delivered, and sends wait until it is lifted", async () => {
  const sim = new Simulator({ network: { loss: 0.1 } });
  const channels = await form(sim, "abc", { transport: "udp" });
  const counts = [0, 0, 0];
  const events: string[] = [];
  let sent = 0;
  channels.forEach((channel, i) => {
    channel.on("n", () => void counts[i]++);
    for (const kind of ["block", "unblock"] as const) channel.watch(kind, (by) => events.push(kind + by.name));
    (async () => {
      for (let n = 0; n < 500; n++, sent++) {
        await sim.sleep(1);
        await channel.send("n", n, { delivery: n % 2 ? "total" : "fifo" });
      }
    })();
  });
  await sim.advance(50);
  const pause = await sim.run(channels[1].pause({ timeout: 10_000 }));
  const quiet = sent;
  assertEquals(counts, [quiet, quiet, quiet]);
  await sim.advance(3000);
  assertEquals([sent, events], [quiet, ["blockb", "blockb", "blockb"]]);
  await sim.run(pause.resume());
  await sim.until(() => counts.every((count) => count === 1500));
  assertEquals([events.slice(3), pause.signal.aborted], [["unblockb", "unblockb", "unblockb"], true]);
});

test("a pause of chosen members leaves the others sending, and calls flow", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  a.handle("ping", () => "pong");
  const pause = await sim.run(a.pause({ members: [b.self], timeout: 1000 }));
  assertEquals([a.trySend("n", 1), b.trySend("n", 1), b.scope("inner").trySend("n", 1)], [true, false, false]);
  assertEquals(await sim.run(b.call(a.self, "ping", null)), "pong");
  await sim.run(pause[Symbol.asyncDispose]());
  assert(b.trySend("n", 1));
});

test("the group resumes by itself when the timeout passes or the initiator dies", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  const pause = await sim.run(a.pause({ timeout: 1000 }));
  await sim.run(b.send("n", 1), { limit: 1100 });
  assertEquals(pause.signal.reason.code, "timeout");
  await sim.run(a.pause({ timeout: 60_000 }));
  sim.crash(a);
  await sim.run(b.send("n", 1), { limit: 100 });
});

test("of two pauses at once one waits, and one that cannot begin in time fails and blocks nobody", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc");
  let begun = 0;
  const both = [a, b].map((channel) => channel.pause({ timeout: 10_000 }).finally(() => begun++));
  const first = await sim.run(Promise.race(both));
  await failure(sim, c.pause({ timeout: 500 }), "timeout");
  assertEquals(begun, 1);
  await sim.run(first.resume());
  const pauses = await sim.run(Promise.all(both));
  assert(!c.trySend("n", 1));
  await sim.run(Promise.all(pauses.map((pause) => pause.resume())));
  assert([a, b, c].every((channel) => channel.trySend("n", 1)));
  await assertRejects(() => a.pause({} as never), TypeError, "timeout");
});

test("a pause outlives a member that dies as it begins, and takes in one that joins", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc");
  sim.powerOff(c);
  const pause = await sim.run(a.pause({ timeout: 60_000 }));
  const d = sim.channel();
  await join(sim, d);
  await together(sim, a, b, d);
  await sim.advance(50);
  assertEquals([b.trySend("n", 1), d.trySend("n", 1)], [false, false]);
  await sim.run(pause.resume());
  assert(d.trySend("n", 1));
});

test("a pause waits for a joiner whose messages stand behind its state transfer", async () => {
  const sim = new Simulator();
  const [a, joiner] = [sim.channel(), sim.channel()];
  const heard = [];
  for (const channel of [a, joiner]) channel.state("slow", { get: () => 0, set: () => sim.sleep(500) });
  joiner.on("note", ({ data }) => heard.push(data));
  await join(sim, a);
  const joining = joiner.connect("test");
  await sim.until(() => a.view.members.length === 2);
  await sim.run(a.send("note", "before the pause"));
  await sim.run(a.pause({ timeout: 5000 }));
  assertEquals(heard, ["before the pause"]);
  await sim.run(joining);
});

test("a pause takes in a member that is cut off and returns while it begins", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "ab");
  const slow = sim.channel();
  a.state("slow", { get: () => 0, set() {} });
  slow.state("slow", { get: () => 0, set: () => sim.sleep(20_000) });
  const joining = slow.connect("test");
  await sim.until(() => a.view.members.length === 3);
  const pausing = a.pause({ timeout: 60_000 });
  await sim.advance(100);
  sim.partition(b);
  await sim.until(() => a.view.members.length === 2 && b.view.members.length === 1);
  sim.heal();
  await sim.run(Promise.all([pausing, joining]));
  assertEquals([b.view.members.length, b.trySend("note", "during the pause")], [3, false]);
});

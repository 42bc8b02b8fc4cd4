import { test } from "node:test";
import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import { z } from "zod";
import { Simulator } from "../../src/testing/mod.ts";
import { add, type Adder, adder, adders, split, totalsAfterHealing, unite } from "./adders.ts";
import { failure, join, together } from "./group.ts";

/** Adds 1 each millisecond, `count` times, in every reliable mode. */
async function race(sim: Simulator, { channel }: Adder, count: number): Promise<void> {
  for (let n = 0; n < count; n++) {
    await channel.send("add", 1, { delivery: (["fifo", "total", "unordered"] as const)[n % 3] });
    await sim.sleep(1);
  }
}

for (const transport of ["tcp", "udp"] as const) {
  test(`increments that race joins and later fetches each count once, over ${transport}`, async () => {
    for (let seed = 1; seed <= 2; seed++) {
      const sim = new Simulator({ seed, network: { loss: 0.1, reordering: 0.2, jitter: 3 } });
      const [a, b] = await adders(sim, "ab", { transport });
      const racing = Promise.all([race(sim, a, 600), race(sim, b, 600)]);
      const [c, d] = [adder(sim, "c", { transport }), adder(sim, "d", { transport })];
      await sim.advance(20);
      await sim.run(Promise.all([c.channel.connect("test"), d.channel.connect("test")]));
      await together(sim, a.channel, b.channel, c.channel, d.channel);
      const { id } = c.channel.view;
      const more = race(sim, d, 100);
      c.total = -1e6;
      await sim.run(c.channel.fetchState("total", { from: b.channel.self }));
      await sim.run(Promise.all([racing, more]));
      await unite(sim, a, b, c, d);
      assertEquals([a, b, c, d].map(({ total }) => total), [1300, 1300, 1300, 1300], `seed ${seed}`);
      assertEquals([c.channel.view.id, c.sets], [id, 2]);
    }
  });
}

test("connect resolves with every state set, from the preferred provider, before the first view", async () => {
  const sim = new Simulator();
  const [a, b] = await adders(sim, "ab");
  await add(sim, a, 5);
  const schema = z.object({ at: z.date() }).transform(({ at }) => at.getTime());
  for (const { channel } of [a, b]) channel.state("when", { schema, get: () => ({ at: new Date(7) }), set() {} });
  await sim.advance(100);
  const c = adder(sim, "c");
  const order: unknown[] = [];
  c.channel.state("when", { schema, get: () => ({ at: new Date() }), set: (at) => order.push(at) });
  c.channel.state("own", { get: () => 0, set: () => order.push("nobody has this") });
  c.channel.watch("view", () => order.push("view"));
  a.gets = b.gets = 0;
  await sim.run(c.channel.connect("test", { provider: "b" }));
  assertEquals([c.total, order, a.gets, b.gets], [5, [7, "view"], 0, 1]);
});

test("when a provider's get throws another provides, and when all do, connect fails and the group goes on", async () => {
  const sim = new Simulator();
  const broken = new Set<string>();
  const [a, b] = ["a", "b"].map((name) => {
    const get = (): number => {
      if (broken.has(name)) throw new Error(`${name} is on fire`);
      return member.total;
    };
    const member = adder(sim, name, {}, { get });
    return member;
  });
  await join(sim, a.channel, b.channel);
  const racing = race(sim, a, 300);
  broken.add("a");
  const c = adder(sim, "c");
  await join(sim, c.channel);
  await sim.run(racing);
  await unite(sim, a, b, c);
  assertEquals([c.total, c.sets], [300, 1]);
  await sim.run(c.channel.close());
  broken.add("b");
  const d = adder(sim, "d");
  assertStringIncludes((await failure(sim, d.channel.connect("test"), "state-failed")).message, "on fire");
  assertEquals([d.channel.status, d.sets], ["open", 0]);
  await unite(sim, a, b);
  await add(sim, a, 1);
  assertEquals(b.total, 301);
});

test("state that fails its schema, or a set that throws, fails connect and leaves no state half applied", async () => {
  const sim = new Simulator();
  const [a] = await adders(sim, "a");
  a.channel.state("label", { get: () => 5, set() {} });
  await add(sim, a, 1);
  const b = adder(sim, "b");
  b.channel.state("label", { schema: z.string(), get: () => "", set() {} });
  assertStringIncludes((await failure(sim, b.channel.connect("test"), "state-failed")).message, `"label"`);
  assertEquals(b.sets, 0);
  const c = adder(sim, "c", {}, { set: () => Promise.reject(new Error("disk full")) });
  assertStringIncludes((await failure(sim, c.channel.connect("test"), "state-failed")).message, "disk full");
  await unite(sim, a);
});

/** Gives `member` a state of `chunks` chunks of 64 KiB, which it reads at `delayMs` a chunk. */
function withStream(sim: Simulator, member: Adder, chunks: number, delayMs = 0) {
  const progress = { produced: 0, consumed: 0, complete: 0, broken: 0 };
  member.channel.state("blob", {
    async *get() {
      const chunk = new Uint8Array(65_536);
      for (let n = 0; n < chunks; n++, progress.produced++) yield chunk.fill(n);
    },
    async set(stream) {
      let offset = 0;
      try {
        for await (const bytes of stream) {
          assertEquals(bytes.at(-1), Math.floor((offset + bytes.length - 1) / 65_536) % 256);
          progress.consumed = (offset += bytes.length) / 65_536;
          await sim.sleep(delayMs * bytes.length / 65_536);
        }
      } catch (error) {
        progress.broken++;
        throw error;
      }
      progress.complete++;
    },
  });
  return progress;
}

test("a stream moves at its reader's pace; senders wait for the joiner's backlog, and nobody is evicted", async () => {
  const sim = new Simulator();
  const limits = { windowBytes: 8192 };
  const [a, b] = [adder(sim, "a", { limits }), adder(sim, "b", { limits })];
  const [source, sink] = [withStream(sim, a, 100), withStream(sim, b, 100, 500)];
  a.channel.on("add", () => sim.sleep(1));
  await join(sim, a.channel);
  const racing = race(sim, a, 1000);
  const connecting = b.channel.connect("test");
  await sim.advance(20_000);
  assert(source.produced - sink.consumed <= 32, `${source.produced} ${sink.consumed}`);
  assertEquals([a.channel.stats().queues.waitingSends, b.channel.status], [1, "connecting"]);
  await sim.run(Promise.all([connecting, racing]));
  await unite(sim, a, b);
  assertEquals([b.total, sink.complete, sink.consumed, a.channel.stats().suspicions], [1000, 1, 100, 0]);
});

test("when the provider dies in mid-stream the stream fails, and another provides exactly", async () => {
  const sim = new Simulator();
  const [a, b, c] = ["a", "b", "c"].map((name) => adder(sim, name));
  const [, , sink] = [a, b, c].map((member) => withStream(sim, member, 100, 5));
  await join(sim, a.channel, b.channel);
  const racing = race(sim, b, 1500);
  const connecting = c.channel.connect("test");
  await sim.until(() => sink.consumed > 20);
  sim.crash(a.channel);
  await sim.run(Promise.all([connecting, racing]));
  await unite(sim, b, c);
  assertEquals([b.total, c.total, c.sets, sink.complete], [1500, 1500, 1, 1]);
  await sim.until(() => sink.broken === 1);
});

test("a scope made after connect fetches its state with no view change, and its sends wait for that", async () => {
  const sim = new Simulator();
  const [a, b] = await adders(sim, "ab");
  const { id } = a.channel.view;
  const open = ({ channel }: Adder) => {
    const scope = channel.scope("sum");
    const sum = { scope, total: 0 };
    scope.on("add", ({ data }) => void (sum.total += data as number));
    scope.state("total", { get: () => sum.total, set: (value) => sum.total = value });
    return sum;
  };
  const first = open(b);
  await sim.run(first.scope.send("add", 3, { ack: "handled" }));
  const second = open(a);
  await sim.run(Promise.all([second.scope.send("add", 4, { ack: "handled" }), second.scope.ready()]));
  assertEquals([first.total, second.total, a.channel.view.id, second.scope.view.id], [7, 7, id, id]);
  second.scope.close();
  const third = open(a);
  await sim.run(third.scope.ready());
  assertEquals(third.total, 7);
});

test("fetchState from a member that lacks the state fails, and changes nothing", async () => {
  const sim = new Simulator();
  const [a] = await adders(sim, "a");
  await sim.run(a.channel.fetchState("total"));
  const bare = sim.channel();
  await join(sim, bare);
  await failure(sim, a.channel.fetchState("total", { from: bare.self }), "state-failed");
  assertEquals(a.sets, 0);
});

test("after a merge the larger side's state is set at the others", async () => {
  const sim = new Simulator();
  const [a, b, c] = await adders(sim, "abc");
  await split(sim, [a], [b, c]);
  await add(sim, a, 1);
  await add(sim, b, 10);
  assertEquals(await totalsAfterHealing(sim, a, b, c), [10, 10, 10]);
  assertEquals([a.sets, b.sets, c.sets], [1, 1, 1]);
});

test("fresh members never wipe out data, however many they are", async () => {
  const sim = new Simulator();
  const [a] = await adders(sim, "a");
  await add(sim, a, 7);
  const fresh = ["b", "c", "d"].map((name) => adder(sim, name));
  sim.partition(a.channel);
  await join(sim, ...fresh.map(({ channel }) => channel));
  await unite(sim, ...fresh);
  assertEquals(await totalsAfterHealing(sim, a, ...fresh), [7, 7, 7, 7]);
});

test("a stalled member's stale copy never wins, although it is the older", async () => {
  const sim = new Simulator();
  const [a, b] = await adders(sim, "ab");
  await add(sim, a, 1);
  sim.stall(a.channel);
  await unite(sim, b);
  await add(sim, b, 10);
  sim.resume(a.channel);
  assertEquals(await totalsAfterHealing(sim, a, b), [11, 11]);
});

test("the last view that had a quorum wins, even when only one of its members is left", async () => {
  const sim = new Simulator();
  const [a, b, c, d, e] = await adders(sim, "abcde", { quorum: 3 });
  await add(sim, a, 1);
  await split(sim, [a, b], [c, d, e]);
  await add(sim, c, 10);
  sim.crash(c.channel);
  sim.crash(d.channel);
  assertEquals(await totalsAfterHealing(sim, a, b, e), [11, 11, 11]);
});

test("a merge function decides from all sides' states, the winner's first", async () => {
  const sim = new Simulator();
  const [a, b, c] = await adders(sim, "abc", {}, { merge: (totals) => Number(totals.join("")) });
  await split(sim, [a], [b, c]);
  await add(sim, a, 1);
  await add(sim, b, 2);
  assertEquals(await totalsAfterHealing(sim, a, b, c), [21, 21, 21]);
  const d = adder(sim, "d", {}, { merge: () => -1 });
  await join(sim, d.channel);
  assertEquals(d.total, 21);
});

test("a merge function that throws raises error, and after three tries the winner's state stands", async () => {
  const sim = new Simulator();
  const [a, b] = await adders(sim, "ab", {}, { merge: () => Promise.reject(new Error("conflict")) });
  const errors: string[] = [];
  for (const { channel } of [a, b]) channel.watch("error", ({ code }) => errors.push(code));
  await split(sim, [a], [b]);
  await add(sim, a, 1);
  assertEquals(await totalsAfterHealing(sim, a, b), [1, 0]);
  await add(sim, a, 10);
  assertEquals([errors, a.total, b.total], [["state-failed", "state-failed"], 11, 10]);
  await sim.advance(10_000);
  assertEquals([a.total, b.total], [11, 11]);
});

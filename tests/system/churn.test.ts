/** Whatever comes and goes in a long-lived member must leave nothing behind. */
import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { BroadcastChannel, Counter, Leader, Lock, ReplicatedMap } from "../../src/blocks/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { form, join, together } from "../channel/group.ts";
import { Site } from "../edge/site.ts";
import { takeCensus } from "./heap_census.ts";

/** Enough to fill what is remembered up to a limit, such as a copy's ancestry. */
const WARM_UP_ROUNDS = 70;
const ROUNDS = 40;

/** What `round` leaves behind at least every other time that it runs. */
async function leftBehind(round: (n: number) => Promise<unknown>, rest: () => Promise<unknown>): Promise<string[]> {
  let n = 0;
  const censusAfter = async (rounds: number) => {
    for (const end = n + rounds; n < end; n++) await round(n);
    await rest();
    // As text, so that a later census does not count the rows of an earlier one.
    return await takeCensus().then((census) => JSON.stringify([...census]));
  };
  const texts: string[] = [];
  for (const rounds of [WARM_UP_ROUNDS, ROUNDS, ROUNDS]) texts.push(await censusAfter(rounds));
  const [first, second, third] = texts.map((text) => new Map<string, number>(JSON.parse(text)));
  // A leak grows all the time, whereas the runtime fills its own tables once.
  const grew = (key: string, from, to) => (to.get(key) ?? 0) - (from.get(key) ?? 0) >= ROUNDS / 2;
  return [...third.keys()].filter((key) => grew(key, first, second) && grew(key, second, third));
}

test("members, observers, scopes, blocks, subscriptions, calls and edge clients leave nothing behind", async () => {
  const sim = new Simulator();
  const site = new Site(sim, {}, { quorum: 2 });
  const [a, b] = await site.form("ab");
  const visitors = [sim.channel({ name: "member" }), sim.channel({ name: "observer", observer: true })];
  for (const channel of [a, b, ...visitors]) {
    new Counter(channel, "visits");
    channel.handle("echo", (input) => Promise.resolve(input));
    channel.handle("slow", () => sim.sleep(500));
  }

  async function members(n: number) {
    await join(sim, ...visitors);
    await together(sim, a, b, ...visitors);
    const talk = (visitor) => [visitor.send("hello", n), visitor.call(b.self, "echo", n)];
    await sim.run(Promise.all([a.callAll("echo", n), ...visitors.flatMap(talk)]));
    await sim.run(Promise.all(visitors.map((visitor) => visitor.disconnect())));
    await together(sim, a, b);
  }

  async function scopes(n: number) {
    const [here, there] = [a, b].map((channel) => channel.scope(`room-${n}`));
    there.handle("echo", (input) => input);
    await sim.run(Promise.all([here.call(b.self, "echo", n), here.send("x", n, { to: b.self, ack: "handled" })]));
    // Closed with messages under way.
    await sim.run(here.send("x", n, { delivery: "total" }));
    await sim.run(here.send("x", n, { to: b.self, delivery: "unreliable" }));
    for (const scope of [here, there]) scope.close();
  }

  async function blocks(n: number) {
    const made = [a, b].map((channel) => ({
      map: new ReplicatedMap(channel, `map-${n}`),
      counter: new Counter(channel, `counter-${n}`),
      lock: new Lock(channel, `lock-${n}`),
      leader: new Leader(channel, `leader-${n}`, () => {}),
      broadcast: new BroadcastChannel(channel, `broadcast-${n}`),
    }));
    const [{ map, counter, lock, broadcast }] = made;
    broadcast.postMessage(n);
    await sim.run(Promise.all([map.set("key", n), counter.add(), lock.acquire()]));
    await sim.run(Promise.all(made.flatMap(Object.values).map((block) => block.close())));
  }

  async function subscriptionsAndCalls(n: number) {
    const [off, unhandle, unwatch] = [
      b.on(`type-${n}`, () => {}),
      b.handle(`method-${n}`, () => n),
      b.watch("view", () => {}),
    ];
    const events = b.events();
    await sim.run(Promise.all([a.send(`type-${n}`, n), a.call(b.self, `method-${n}`, n)]));
    await sim.run(a.call(b.self, "slow", n, { timeout: 10 }).catch(() => {}));
    for (const stop of [off, unhandle, unwatch, () => events.return!()]) stop();
  }

  async function edgeClients(n: number) {
    const { subscription, log } = await site.listen(n % 2 ? "a" : "b");
    await sim.run(site.client("a").send("n", n));
    await sim.until(() => log.length > 0);
    if (n % 3 === 0) site.cut(n % 2 ? "a" : "b");
    await sim.run(subscription.return());
    site.asked.length = 0;
  }

  const round = async (n: number) => {
    for (const churn of [members, scopes, blocks, subscriptionsAndCalls, edgeClients]) await churn(n);
  };
  assertEquals(await leftBehind(round, () => sim.advance(600_000)), []);
});

test("scopes leave nothing behind while no view changes", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a");
  const round = async (n: number) => {
    const scope = a.scope(`room-${n}`);
    await sim.run(scope.send("x", n));
    scope.close();
  };
  assertEquals(await leftBehind(round, () => sim.advance(1000)), []);
});

test("the census notices a set that only grows", async () => {
  const onlyGrowing = new Set<string>();
  const found = await leftBehind((n) => Promise.resolve(onlyGrowing.add(`name-${n}`)), () => Promise.resolve());
  assertEquals([found, onlyGrowing.size], [["entries in onlyGrowing"], WARM_UP_ROUNDS + 2 * ROUNDS]);
});

import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { Actors } from "../../src/actors/mod.ts";
import { failure } from "../channel/group.ts";
import { callEach, fleet, KEYS, keysAt } from "./fleet.ts";

const FEW = KEYS.slice(0, 10);
const all = (value: unknown) => FEW.map(() => value);

test("a closing member's handlers and hooks can call actors that it has handed over already", async () => {
  const { sim, members: [a, b], errors } = await fleet("ab");
  const [, carts] = [a, b].map(({ channel, host, actors }) =>
    new Actors(channel, "carts", {
      handlers: { buy: (_, { key }) => host.sleep(100).then(() => actors.call(key, "add", 1)) },
    })
  );
  await sim.advance(500);
  const bought = Promise.all(FEW.map((key) => carts.call(key, "buy", null)));
  a.channel.beforeLeave(() => a.host.sleep(200).then(() => void a.actors.call("hook", "slow", 50)));
  await sim.advance(10);
  await sim.run(Promise.all([a.channel.close(), bought]), { limit: 500 });
  assertEquals(await callEach(sim, b, "add", 1, [...FEW, "hook"]), [...all(2), 2]);
  assertEquals(errors, []);
});

test("a hook's call does not hold up the last host", async () => {
  const { sim, members: [a] } = await fleet("a");
  a.channel.beforeLeave(() => a.host.sleep(1).then(() => a.actors.call("k", "add", 1)).catch(() => {}));
  await sim.run(a.channel.close(), { limit: 500 });
});

test("a closing member's own call that waits behind a hung handler is answered by the next owner", async () => {
  const { sim, members: [a, b] } = await fleet("ab");
  const [key] = keysAt(a);
  const hung = b.actors.call(key, "hang", 7);
  await sim.advance(10);
  const rest = Promise.all([a.actors.call(key, "slow", 100), a.channel.close()]);
  await failure(sim, hung, "closed");
  assertEquals((await sim.run(rest))[0], 8);
});

test("a leave hands over a state whose putting away hangs", async () => {
  const { sim, storage, members: [a, b], errors } = await fleet("ab", { stored: true, actors: { idle: 1000 } });
  const keys = keysAt(a).slice(0, FEW.length);
  await callEach(sim, b, "add", 5, keys);
  storage.faults = { lost: 1 };
  await sim.advance(1500);
  storage.faults = {};
  await sim.run(a.channel.close());
  assertEquals(await callEach(sim, b, "add", 1, keys), all(6));
  assertEquals(errors, []);
});

test("a leave hands over a state whose loading hangs, and its call follows", async () => {
  const { sim, storage, members: [a], add, settle, errors } = await fleet("a", { stored: true });
  await callEach(sim, a, "add", 5, KEYS.slice(0, 50));
  const b = await add("b");
  await settle();
  storage.faults = { lost: 1 };
  const totals = Promise.all(keysAt(b).slice(0, FEW.length).map((key) => a.actors.call(key, "add", 1)));
  await sim.advance(100);
  storage.faults = {};
  await sim.run(b.channel.close());
  assertEquals(await sim.run(totals), all(6));
  assertEquals(errors, []);
});

for (const faults of [{ errors: 1 }, { lost: 1 }]) {
  test(`the last host saves its actors through a moment of ${JSON.stringify(faults)}`, async () => {
    const { sim, storage, members: [a], add, errors } = await fleet("a", { stored: true });
    await callEach(sim, a, "add", 5, FEW);
    storage.faults = faults;
    await sim.run(Promise.all([a.channel.close(), sim.sleep(300).then(() => storage.faults = {})]));
    assertEquals(await callEach(sim, await add("b"), "add", 1, FEW), all(6));
    assertEquals(errors, []);
  });
}

test("the last host says once, and in time, that its storage stays down", async () => {
  const { sim, storage, members: [a], errors } = await fleet("a", { stored: true });
  await callEach(sim, a, "add", 5, FEW);
  storage.down = true;
  await sim.run(a.channel.close(), { limit: 9000 });
  assertEquals(errors.map(({ code }) => code), ["storage-failed"]);
  assertEquals(a.host.handles, 0);
});

test("the last host runs the calls that its handlers make, to any kind, and stores what comes of them", async () => {
  const { sim, members: [a], add, errors } = await fleet("a", { stored: true });
  const carts = new Actors(a.channel, "carts", {
    handlers: {
      buy: (_, from) => a.host.sleep(100).then(() => carts.call("till", "pay", null, { from })),
      pay: (_, from) => a.host.sleep(100).then(() => a.actors.call("k", "slow", 100, { from })),
    },
  });
  await sim.advance(100);
  const bought = carts.call("cart", "buy", null);
  await sim.advance(10);
  await sim.run(Promise.all([a.channel.close(), bought]), { limit: 500 });
  assertEquals(await callEach(sim, await add("b"), "add", 1, ["k"]), [2]);
  assertEquals(errors, []);
});

test("a host that joins while the last one waits for a handler gets that actor too", async () => {
  const { sim, members: [a], add, errors } = await fleet("a");
  const slow = a.actors.call("k", "slow", 3000);
  await sim.advance(10);
  const closed = a.channel.close();
  await sim.advance(100);
  const b = await add("b");
  await sim.run(Promise.all([slow, closed]));
  assertEquals(await callEach(sim, b, "add", 1, ["k"]), [2]);
  assertEquals(errors, []);
});

test("a state that a handler has spoilt does not take the place of its last save in a move", async () => {
  const { sim, members: [a, b], seen, errors } = await fleet("ab", { stored: true, actors: { idle: 1000 } });
  const [key] = keysAt(a);
  await sim.run(b.actors.call(key, "save", 5));
  seen.get(key).state.total = "spoilt";
  await sim.run(a.channel.close());
  await sim.advance(2000);
  assertEquals(await sim.run(b.actors.call(key, "add", 1)), 6);
  assertEquals(errors.map(({ code }) => code), ["invalid-data"]);
});

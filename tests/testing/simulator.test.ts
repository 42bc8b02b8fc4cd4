import { test } from "node:test";
import { assert, assertEquals, assertNotEquals, assertRejects, assertThrows } from "@std/assert";
import { MusterError } from "../../src/base/errors.ts";
import { Simulator } from "../../src/testing/mod.ts";

const PORT = 9000;

function watch(connection) {
  const end = { connection, bytes: [], chunks: 0, drains: 0, closes: [] };
  connection.start({
    data(chunk) {
      end.chunks++;
      for (const byte of chunk) end.bytes.push(byte);
    },
    drain: () => end.drains++,
    close: (error) => end.closes.push(error ? "error" : "clean"),
  });
  return end;
}

async function connected(options) {
  const sim = new Simulator(options);
  const [a, b] = [sim.host(), sim.host()];
  let far;
  await sim.run(b.adapter.listen({ host: b.ip, port: PORT }, (connection) => far = watch(connection)));
  const dial = (options) => sim.run(a.adapter.dial({ host: b.name, port: PORT }, options));
  const near = watch(await dial());
  return { sim, a, b, near, far, dial };
}

async function datagrams(options) {
  const sim = new Simulator(options);
  const [a, b] = [sim.host(), sim.host()];
  const heard = { a: [], b: [] };
  const bind = (host, log) => sim.run(host.adapter.bindDatagram({ host: host.ip, port: PORT }, (d) => log.push(d[0])));
  const [atA, atB] = [await bind(a, heard.a), await bind(b, heard.b)];
  const toB = (n, length = 1) => atA.send(new Uint8Array(length).fill(n), { host: b.ip, port: PORT });
  const toA = (n) => atB.send(Uint8Array.of(n), { host: a.ip, port: PORT });
  return { sim, a, b, heard, toA, toB };
}

const codeOf = async (promise) => (await assertRejects(() => promise, MusterError)).code;

test("timers fire in order of virtual time, and a cancelled one does not", async () => {
  const sim = new Simulator();
  const host = sim.host();
  const fired = [];
  for (const ms of [3_600_000, 5, 70]) host.adapter.clock.after(ms, () => fired.push(sim.now));
  host.adapter.clock.after(6, () => fired.push("cancelled"))();
  assertEquals(host.handles, 3);
  await sim.advance(3_600_000);
  assertEquals(fired, [5, 70, 3_600_000]);
  assertEquals(host.handles, 0);
});

test("a chain of promises of any depth ends before the next event", async () => {
  const sim = new Simulator();
  const order = [];
  for (let i = 0; i < 300; i++) {
    sim.sleep(1).then(async () => {
      for (let depth = 0; depth < 300 - i; depth++) await null;
      order.push(i);
    });
  }
  await sim.advance(1);
  assertEquals(order, Array.from({ length: 300 }, (_, i) => i));
});

test("waits may nest", async () => {
  const sim = new Simulator();
  const result = await sim.run(async () => {
    await sim.advance(10);
    await sim.sleep(5);
    return sim.now;
  });
  assertEquals(result, 15);
});

test("a wait that never ends names the seed", async () => {
  const sim = new Simulator({ seed: 77, limit: 500 });
  await assertRejects(() => sim.run(new Promise(() => {})), MusterError, "(seed 77)");
  assertEquals(sim.now, 500);
});

test("an exception in a callback fails the wait and names the seed", async () => {
  const sim = new Simulator({ seed: 5 });
  sim.host().adapter.clock.after(1, () => assert(false, "boom"));
  await assertRejects(() => sim.advance(10), MusterError, "(seed 5): boom");
});

test("a host that defers for ever does not stop the clock", async () => {
  const sim = new Simulator();
  const { clock } = sim.host().adapter;
  const spin = () => clock.defer(spin);
  spin();
  await sim.run(sim.sleep(20));
  assertEquals(sim.now, 20);
});

test("bad settings are named", async () => {
  assertThrows(() => new Simulator({ seed: 1.5 }), RangeError, "seed");
  assertThrows(() => new Simulator({ network: { los: 1 } }), TypeError, '"los"');
  assertThrows(() => new Simulator({ network: { loss: 2 } }), RangeError, '"loss"');
  assertThrows(() => new Simulator().crash(new Simulator().host()), TypeError, "this simulator");
  await assertRejects(() => new Simulator().advance(NaN), RangeError);
});

test("TCP splits chunks and keeps their order", async () => {
  const { sim, near, far } = await connected({ network: { splitting: 0.5, jitter: 5 } });
  const sent = sim.random.bytes(2000);
  for (let i = 0; i < 20; i++) near.connection.write(sent.subarray(i * 100, i * 100 + 100));
  near.connection.end();
  await sim.until(() => near.closes.length > 0);
  assertEquals(far.bytes, [...sent]);
  assert(far.chunks > 20);
  assertEquals([near.closes, far.closes], [["clean"], ["clean"]]);
});

test("a paused reader pushes back on the writer", async () => {
  const { sim, near, far } = await connected({ network: { bufferBytes: 100 } });
  far.connection.pause();
  near.connection.write(new Uint8Array(1000));
  await sim.advance(1000);
  assertEquals([near.connection.bufferedBytes, far.bytes.length, near.drains], [900, 0, 0]);
  far.connection.resume();
  await sim.until(() => far.bytes.length === 1000);
  assertEquals([near.connection.bufferedBytes, near.drains], [0, 1]);
});

test("TCP waits out a partition and loses nothing", async () => {
  const { sim, a, near, far } = await connected();
  sim.partition(a);
  near.connection.write(Uint8Array.of(1, 2));
  await sim.advance(10_000);
  assertEquals(far.bytes, []);
  sim.heal();
  await sim.until(() => far.bytes.length === 2);
  assertEquals(near.closes, []);
});

test("a reset loses what is on the way and tells both ends", async () => {
  const { sim, a, b, near, far } = await connected();
  near.connection.write(Uint8Array.of(1));
  sim.reset(a, b);
  await sim.advance(100);
  assertEquals([far.bytes, near.closes, far.closes], [[], ["error"], ["error"]]);
});

test("a crash closes connections and then refuses new ones", async () => {
  const { sim, b, near, far, dial } = await connected();
  sim.crash(b);
  assertEquals(await codeOf(dial()), "refused");
  assertEquals([near.closes, far.closes, b.handles], [["clean"], [], 0]);
});

test("a power cut is silent, and the restarted machine resets old connections", async () => {
  const { sim, b, near, dial } = await connected();
  sim.powerOff(b);
  near.connection.write(Uint8Array.of(1));
  const abort = new AbortController();
  sim.sleep(10_000).then(() => abort.abort());
  assertEquals(await codeOf(dial({ signal: abort.signal })), "aborted");
  assertEquals(near.closes, []);
  sim.host({ ip: b.ip });
  await sim.until(() => near.closes.length > 0);
  assertEquals(near.closes, ["error"]);
});

test("a writer whose window was shut at a power cut is reset too, once the machine is back", async () => {
  const { sim, b, near } = await connected({ network: { bufferBytes: 100 } });
  sim.stall(b);
  near.connection.write(new Uint8Array(1000));
  await sim.advance(10);
  sim.powerOff(b);
  await sim.advance(1000);
  assertEquals(near.closes, []);
  sim.host({ ip: b.ip });
  await sim.until(() => near.closes.length > 0);
});

test("a name is resolved at each dial", async () => {
  const { sim, a, b, dial } = await connected();
  sim.resolve(b.name, [a.ip]);
  assertEquals(await codeOf(dial()), "refused");
  sim.resolve(b.name, []);
  assertEquals(await codeOf(dial()), "unreachable");
});

test("hosts at one address share its ports", async () => {
  const { sim, a, b } = await connected();
  const listen = (host, ip) => sim.run(host.adapter.listen({ host: ip, port: PORT }, () => {}));
  assertEquals(await codeOf(listen(sim.host({ ip: b.ip }), "127.0.0.1")), "address-in-use");
  assertEquals(await codeOf(listen(a, b.ip)), "bind-failed");
  assertEquals((await listen(a, "127.0.0.1")).port, PORT);
});

test("UDP loses, repeats and reorders, the same way for the same seed", async () => {
  const run = async (seed) => {
    const { sim, heard, toB } = await datagrams({ seed, network: { loss: 0.2, duplication: 0.2, reordering: 0.2 } });
    for (let n = 0; n < 100; n++) toB(n);
    await sim.advance(100);
    return heard.b;
  };
  const heard = await run(1);
  assert(new Set(heard).size < 100 && new Set(heard).size < heard.length);
  assertNotEquals(heard, [...heard].sort((x, y) => x - y));
  assertEquals(await run(1), heard);
  assertNotEquals(await run(2), heard);
});

test("a datagram beyond the MTU is lost", async () => {
  const { sim, heard, toB } = await datagrams({ network: { mtu: 1400 } });
  toB(1, 1401);
  toB(2, 1400);
  await sim.advance(10);
  assertEquals(heard.b, [2]);
});

test("a block works in one direction", async () => {
  const { sim, a, b, heard, toA, toB } = await datagrams();
  sim.block(a, b);
  toB(1);
  toA(2);
  await sim.advance(10);
  assertEquals(heard, { a: [2], b: [] });
});

test("a stalled host runs its timers and then reads what its buffer held", async () => {
  const { sim, b, heard, toB } = await datagrams({ network: { bufferBytes: 200, jitter: 0 } });
  sim.stall(b, 1000);
  for (const n of [1, 2, 3]) toB(n, 100);
  b.adapter.clock.after(500, () => heard.b.push("timer"));
  await sim.advance(999);
  assertEquals(heard.b, []);
  await sim.advance(1);
  assertEquals(heard.b, ["timer", 1, 2]);
});

test("a filter drops, delays and alters packets until it is removed", async () => {
  const { sim, heard, toB } = await datagrams({ network: { jitter: 0 } });
  const remove = sim.filter(({ bytes }) => ["drop", { delay: 5 }, { bytes: Uint8Array.of(9) }][bytes[0]]);
  for (const n of [0, 1, 2, 3]) toB(n);
  remove();
  toB(0);
  await sim.advance(10);
  assertEquals(heard.b, [9, 3, 0, 1]);
});

test("channels find each other whichever way `bind` names their address", async () => {
  for (const bind of ["0.0.0.0:7800", "eth0:7800", "10.0.0.0/16:7800-7803", "0.0.0.0:0"]) {
    const sim = new Simulator();
    const complaints = [];
    const logger = { warn: (text) => complaints.push(text) };
    const channels = [sim.channel({ bind, logger }), sim.channel({ bind, logger })];
    for (const channel of channels) await sim.run(channel.connect("test"));
    await sim.until(() => channels.every(({ view }) => view.members.length === 2), { limit: 5000, what: bind });
    assertEquals(complaints, [], bind);
  }
});

/** Who may keep or change which bytes. The simulator spoils pooled memory as soon as it is released. */
import { Buffer } from "node:buffer";
import { test } from "node:test";
import { assert, assertEquals, assertThrows } from "@std/assert";
import { z } from "zod";
import { Channel, seeds } from "../../mod.ts";
import { FramePool, PoisoningPool } from "../../src/base/frame_pool.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { form, isIdle } from "./group.ts";

const bytes = z.instanceof(Uint8Array);
/** Four lengths in a row, since the simulator leaves one in four out of its pool. */
const PAYLOADS = [200, 201, 202, 203].map((length) => new Uint8Array(length).fill(length - 199));
const copyOf = (data) => new Uint8Array(data);

/** Sends each payload in a parcel of its own, and waits until all frames have been let go. */
async function sendAll(sim, group, send = (payload) => group[0].send("bytes", payload), payloads = PAYLOADS) {
  for (const payload of payloads) {
    await sim.run(send(payload));
    await sim.advance(5);
  }
  await sim.until(() => group.every(isIdle));
}

async function pair(options = {}) {
  const sim = new Simulator();
  return { sim, group: await form(sim, "ab", { messages: { bytes }, ...options }) };
}

test("the pool gives a buffer out again only when its last holder has released it", () => {
  const pool = new FramePool();
  const frame = pool.take(40_000);
  pool.retain(frame.subarray(100));
  pool.release(frame);
  assert(pool.take(40_000).buffer !== frame.buffer);
  pool.release(frame);
  assertThrows(() => pool.release(frame), Error, "Invariant broken");
  assert(pool.take(50_000).buffer === frame.buffer);
});

test("the pool takes back neither other memory nor a buffer that was transferred", () => {
  const pool = new FramePool();
  const [foreign, frame] = [new Uint8Array(200_000), pool.take(40_000)];
  structuredClone(frame, { transfer: [frame.buffer] });
  pool.release(foreign);
  pool.release(frame);
  const next = pool.take(40_000);
  assert(next.buffer !== foreign.buffer && next.length === 40_000);
});

test("the simulator's pool spoils what is released", () => {
  const pool = new PoisoningPool();
  const frame = pool.take(5).fill(1);
  pool.release(frame);
  assert(!frame.includes(1));
});

test("a handler may keep a byte payload, also beside one that borrows", async () => {
  const { sim, group } = await pair();
  const kept = group.map(() => []);
  group.forEach((channel, i) => {
    channel.on("bytes", () => {}, { borrow: true });
    channel.on("bytes", ({ data }) => void kept[i].push(data));
  });
  await sendAll(sim, group);
  await sendAll(sim, group, (payload) => group[0].send("bytes", payload, { to: group[1].self }));
  assertEquals(kept, [PAYLOADS, [...PAYLOADS, ...PAYLOADS]]);
});

test("a handler may keep every payload of a parcel, and a batch handler too", async () => {
  for (const batched of [false, true]) {
    const { sim, group } = await pair();
    const kept = [];
    if (batched) group[1].onBatch("bytes", (messages) => void kept.push(...messages.map(({ data }) => data)));
    else group[1].on("bytes", ({ data }) => void kept.push(data));
    await sendAll(sim, group, (payload) => group[0].sendBatch("bytes", [payload, PAYLOADS[0], PAYLOADS[1]]));
    assertEquals(kept, PAYLOADS.flatMap((payload) => [payload, PAYLOADS[0], PAYLOADS[1]]));
  }
});

test("bytes that follow an object of the same type in one parcel may be kept", async () => {
  const { sim, group } = await pair({ messages: undefined });
  const kept = [];
  group[1].on("any", ({ data }) => void kept.push(data));
  await sendAll(sim, group, (payload) => group[0].sendBatch("any", [{ n: 1 }, payload]));
  assertEquals(kept, PAYLOADS.flatMap((payload) => [{ n: 1 }, payload]));
});

test("an iterator may keep a byte payload", async () => {
  const { sim, group } = await pair();
  const kept = [];
  const reading = (async () => {
    for await (const event of group[1].events()) {
      if (event.kind === "message" && kept.push(event.message.data) === PAYLOADS.length) break;
    }
  })();
  await sendAll(sim, group);
  await reading;
  assertEquals(kept, PAYLOADS);
});

test("bytes inside an object may be kept", async () => {
  const { sim, group } = await pair({ messages: { nested: z.object({ inner: bytes }) } });
  const kept = [];
  group[1].on("nested", ({ data }) => void kept.push(data.inner), { borrow: true });
  await sendAll(sim, group, (inner) => group[0].send("nested", { inner }));
  assertEquals(kept, PAYLOADS);
});

test("a schema, a codec and a layer may keep the bytes that they are shown", async () => {
  const kept = [];
  const codec = { name: "keeping", encode: ({ inner }) => inner, decode: (inner) => (kept.push(inner), { inner }) };
  const layer = { name: "keeping", start: () => ({ up: ({ payload }) => void kept.push(payload) }) };
  for (
    const [options, wrap] of [
      [{ messages: { bytes: bytes.refine((data) => PAYLOADS.includes(data) || kept.push(data)) } }, (data) => data],
      [{ messages: { bytes: { schema: z.object({ inner: bytes }), codec } } }, (inner) => ({ inner })],
      [{ layers: [layer] }, (data) => data],
    ]
  ) {
    const { sim, group } = await pair(options);
    group[1].on("bytes", () => {}, { borrow: true });
    await sendAll(sim, group, (payload) => group[0].send("bytes", wrap(payload), { to: group[1].self }));
    assertEquals(kept.splice(0), PAYLOADS);
  }
});

test("both ends of a call may keep its bytes", async () => {
  const { sim, group } = await pair({ methods: { echo: { input: bytes, output: bytes } } });
  const [inputs, outputs] = [[], []];
  group[1].handle("echo", (input) => (inputs.push(input), input));
  await sendAll(sim, group, async (payload) => outputs.push(await group[0].call(group[1].self, "echo", payload)));
  assertEquals([inputs, outputs], [PAYLOADS, PAYLOADS]);
});

test("a message of many frames arrives whole, though its first frames are acknowledged before its last", async () => {
  const { sim, group } = await pair();
  const large = [0, 1, 2, 3].map((n) => new Uint8Array(300_000 + n).fill(n + 1));
  const kept = [];
  group[1].on("bytes", ({ data }) => void kept.push(data));
  await sendAll(sim, group, (payload) => group[0].send("bytes", payload, { to: group[1].self }), large);
  await sendAll(sim, group, undefined, large);
  assertEquals(kept.map((data) => [data.length, ...new Set(data)]), [...large, ...large].map((d) => [d.length, d[0]]));
});

test("a sender's frames stay intact behind a slow link, while it writes and delivers later ones", async () => {
  const { sim, group } = await pair();
  const read = group.map(() => []);
  group.forEach((channel, i) => channel.on("bytes", ({ data }) => void read[i].push(copyOf(data)), { borrow: true }));
  sim.configure({ delay: 100, bufferBytes: 256 });
  const payloads = [...PAYLOADS, ...PAYLOADS];
  await sendAll(sim, group, undefined, payloads);
  assertEquals(read, [payloads, payloads]);
});

test("a datagram stays intact for as long as the socket may have it", async () => {
  const sim = new Simulator();
  const group = await form(sim, "ab", { messages: { bytes }, transport: "udp" });
  const sent = [];
  sim.filter(({ bytes }) => void sent.push([bytes, copyOf(bytes)]));
  await sendAll(sim, group);
  assertEquals(sent.map(([bytes]) => bytes), sent.map(([, copy]) => copy));
});

test("a borrowed payload lasts until its handler has finished, and no longer", async () => {
  const { sim, group } = await pair();
  const [views, read] = [[], []];
  group[1].on("bytes", async ({ data }) => {
    views.push(data);
    await sim.sleep(3000);
    read.push(copyOf(data));
  }, { borrow: true, concurrency: 1 });
  await sendAll(sim, group);
  assertEquals(read, PAYLOADS);
  assertEquals(views.filter((view, i) => view[0] !== PAYLOADS[i][0]).length, 3, "it was not copied, and is let go");
});

test("the error of a borrowing handler has a copy of the payload", async () => {
  const { sim, group } = await pair();
  const kept = [];
  group[1].watch("error", ({ data }) => kept.push(data));
  group[1].on("bytes", () => Promise.reject(new Error("no")), { borrow: true });
  await sendAll(sim, group);
  assertEquals(kept, PAYLOADS);
});

test("a batch handler that subscribes in the midst of a borrowed batch may keep it", async () => {
  const { sim, group } = await pair();
  const kept = [];
  group[1].onBatch("bytes", () => {}, { borrow: true });
  group[1].on("bytes", () => {
    const stop = group[1].onBatch("bytes", ([{ data }]) => (kept.push(data), stop()));
  }, { borrow: true });
  await sendAll(sim, group);
  assertEquals(kept, PAYLOADS);
});

test("a borrowing handler may send on what it has borrowed, also when that must wait", async () => {
  const { sim, group } = await pair({ messages: { bytes, onward: bytes }, limits: { windowBytes: 1024 } });
  const kept = [];
  group[0].on("onward", async ({ data }) => void (kept.push(data), await sim.sleep(3000)));
  group[1].on("bytes", ({ data }) => {
    for (let i = 0; i < 8; i++) group[1].send("onward", data, { to: group[0].self });
  }, { borrow: true });
  await sendAll(sim, group);
  assertEquals(kept, PAYLOADS.flatMap((payload) => Array(8).fill(payload)));
});

test("over real sockets, buffers that are reused spoil neither kept payloads nor borrowed ones", async () => {
  const COUNT = 4000;
  const payloadOf = (n) => new Uint8Array(1000).fill(n % 251);
  const options = { bind: "127.0.0.1:0", messages: { bytes }, timeouts: { suspect: 60_000 } };
  const keeper = new Channel({ ...options, discovery: seeds([]) });
  await keeper.connect("test");
  const borrower = new Channel({ ...options, discovery: seeds([keeper.self.address]) });
  try {
    const joined = [keeper, borrower].map((channel) =>
      new Promise((resolve) => channel.watch("view", ({ members }) => members.length === 2 && resolve()))
    );
    await Promise.all([borrower.connect("test"), ...joined]);
    const kept = new Map([keeper, borrower].map(({ self }) => [self.id, []]));
    const read = new Map([keeper, borrower].map(({ self }) => [self.id, []]));
    keeper.on("bytes", ({ from, data }) => void kept.get(from.id).push(data));
    borrower.on("bytes", async ({ from, data }) => {
      if (read.get(from.id).length % 200 === 0) await new Promise((resolve) => setTimeout(resolve, 1));
      read.get(from.id).push(copyOf(data));
    }, { borrow: true, concurrency: 1 });
    await Promise.all([keeper, borrower].map(async (channel) => {
      for (let n = 0; n < COUNT - 1; n++) await channel.send("bytes", payloadOf(n));
      await channel.send("bytes", payloadOf(COUNT - 1), { ack: "handled", timeout: 100_000 });
    }));
    for (const payloads of [...kept.values(), ...read.values()]) {
      assertEquals(payloads.filter((data, n) => Buffer.compare(data, payloadOf(n)) === 0).length, COUNT);
    }
  } finally {
    await Promise.all([keeper.close(), borrower.close()]);
  }
});

test("borrow is true or false", () => {
  assertThrows(() => new Simulator().channel().on("bytes", () => {}, { borrow: "yes" }), TypeError, `"borrow"`);
});

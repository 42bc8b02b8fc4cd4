import { assert, assertEquals, assertMatch, assertNotEquals, assertRejects } from "@std/assert";
import { concatBytes } from "../../src/base/bytes.ts";
import { ACK, NOOP, WANTS_ACK } from "../../src/chirp/frame.ts";
import { bytes, FRAMES, GREETING, HANDSHAKE, ITS_ACK, MESSAGE, NO_OP, readStream, text } from "./captured.ts";
import { failure, never, type Node, story } from "./world.ts";

const numbers = (count: number) => Array.from({ length: count }, (_, index) => String(index));
const texts = (node: Node) => node.heard.map(({ data }) => text(data));

story("a message carries its content, its sender and a rising serial", async (world) => {
  const [a, b] = [await world.node(), await world.node()];
  const identity = new Uint8Array(16).fill(7);
  await a.send(b.address, { data: "one", header: bytes("hd"), identity });
  await a.send(b.address, {});
  const [first, second] = b.heard;
  assertEquals([first.identity, text(first.header), text(first.data)], [identity, "hd", "one"]);
  assertEquals([first.address, first.port, first.from, first.remoteIdentity], [a.host.ip, 2998, a.address, a.identity]);
  assertEquals([second.data.length, second.serial], [0, (first.serial + 1) >>> 0]);
  assertNotEquals(second.identity, identity);
});

story("libchirp's captured bytes, one at a time, are delivered and acknowledged", async (world) => {
  const node = await world.node({ publicPort: 43037, identity: GREETING.identity });
  const raw = await world.rawClient(node, new Uint8Array());
  for (const byte of concatBytes([HANDSHAKE, NO_OP, ITS_ACK, MESSAGE])) {
    raw.connection.write(Uint8Array.of(byte));
    await world.sleep(2);
  }
  await world.until(() => raw.frames.length > 0);
  const [{ port, remoteIdentity, serial, header, data }, ...others] = node.heard;
  assertEquals([port, remoteIdentity, serial, text(header), text(data), others], [
    43037,
    GREETING.identity,
    0x0d214420,
    "hd",
    "echo!",
    [],
  ]);
  assertEquals(readStream(raw.chunks), {
    handshake: GREETING,
    frames: [{ ...FRAMES[1], serial: raw.frames[0].serial }],
  });
});

story("a synchronous send resolves when the handler has finished, with one in flight", async (world) => {
  const events: string[] = [];
  const a = await world.node();
  const b = await world.node({
    synchronous: false,
    async receive({ data }) {
      events.push(`start ${text(data)}`);
      await world.sleep(3000);
      events.push(`end ${text(data)}`);
    },
  });
  await Promise.all(numbers(3).map((data) => a.send(b.address, { data }).then(() => events.push(`sent ${data}`))));
  assertEquals(events, numbers(3).flatMap((n) => [`start ${n}`, `end ${n}`, `sent ${n}`]));
});

story("asynchronous sends are pipelined, ask for no ack, and copy their bytes", async (world) => {
  const a = await world.node({ synchronous: false });
  const { address, accepted } = await world.rawServer();
  const data = new Uint8Array(1);
  for (; data[0] < 200; data[0]++) await a.send(address, { data });
  await a.close();
  assertEquals(
    accepted[0].frames.map((frame) => [frame.flags, frame.data[0]]),
    numbers(200).map((n) => [0, Number(n)]),
  );
});

story("full slots stop the reader and hold the sender back, and nothing is lost", async (world) => {
  const a = await world.node({ synchronous: false });
  const b = await world.node({ synchronous: false, slots: 4, release: "manual" });
  let sent = 0;
  const sending = (async () => {
    for (; sent < 600; sent++) await a.send(b.address, { header: String(sent), data: new Uint8Array(50_000) });
  })();
  await world.sleep(1000);
  assertEquals([b.heard.length, b.stats().heldMessages], [4, 4]);
  assert(sent < 300, `${sent} sends resolved`);

  b.heard[2].release();
  b.heard[2].release();
  await world.sleep(100);
  assertEquals(b.heard.length, 5);
  for (let index = 0; index < 600; index++) {
    await world.until(() => b.heard[index]);
    b.heard[index].release();
  }
  await sending;
  assertEquals(b.heard.map(({ header }) => text(header)), numbers(600));
});

story("messages that wait for a slot outlive their connection", async (world) => {
  const a = await world.node({ synchronous: false, timeout: 100 });
  const b = await world.node({ receive: () => world.sleep(200) });
  for (const data of numbers(10)) await a.send(b.address, { data });
  await a.close();
  await world.until(() => b.stats().peers === 0);
  assertEquals(texts(b), numbers(10));
});

story("a manual release is the ack", async (world) => {
  const [a, b] = [await world.node(), await world.node({ release: "manual" })];
  let resolved = false;
  const sending = a.send(b.address, {}).then(() => resolved = true);
  await world.sleep(4000);
  assert(!resolved);
  b.heard[0].release();
  await sending;
});

story("a handler that fails is logged, and its message released", async (world) => {
  const a = await world.node();
  const receive = ({ data }: { data: Uint8Array }) => {
    if (text(data) === "throw") throw new Error("thrown");
    return Promise.reject(new Error("rejected"));
  };
  for (const release of ["auto", "manual"] as const) {
    const b = await world.node({ release, receive });
    for (const data of ["throw", "reject"]) await a.send(b.address, { data });
    assertMatch(b.logs.join(), /thrown.*rejected/);
  }
});

for (const [client, server] of [[true, true], [true, false], [false, true], [false, false]]) {
  const mode = (synchronous: boolean) => synchronous ? "synchronous" : "asynchronous";
  story(`${mode(client)} and ${mode(server)} echo nodes answer each other's requests at once`, async (world) => {
    const [a, b] = await Promise.all(
      [client, server].map((synchronous) => world.node({ synchronous, receive: (m) => m.reply(m) })),
    );
    const ask = (from: Node, to: Node) => Promise.all(numbers(40).map((data) => from.request(to.address, { data })));
    for (const replies of await Promise.all([ask(a, b), ask(b, a)])) {
      assertEquals(replies.map(({ data }) => text(data)), numbers(40));
    }
    assertEquals([texts(a), texts(b), a.logs, b.logs], [numbers(40), numbers(40), [], []]);
  }, 5);
}

story("a handler that holds the only slot can make a request of an asynchronous sender", async (world) => {
  const a = await world.node({ synchronous: false, receive: (m) => m.reply({ data: "yes" }) });
  let answer = "";
  const b: Node = await world.node({
    receive: async (m) => answer = text((await b.request(m.from, { data: "sure?" })).data),
  });
  await a.send(b.address, {});
  await world.until(() => answer === "yes");
});

story("a node can make a request of itself, and of a name", async (world) => {
  const a = await world.node({ receive: (m) => m.reply({ data: `re: ${text(m.data)}` }) });
  assertEquals(text((await a.request(a.address, { data: "me" })).data), "re: me");
  assertEquals(text((await (await world.node()).request(`${a.host.name}:2998`, { data: "you" })).data), "re: you");
});

story("only the node that was asked can answer a request", async (world) => {
  const [a, b, c] = [await world.node(), await world.node(), await world.node()];
  const identity = new Uint8Array(16).fill(1);
  const asking = a.request(b.address, { identity });
  await assertRejects(() => a.request(c.address, { identity }), TypeError, "identity");
  await c.send(a.address, { identity, data: "from c" });
  await world.until(() => b.heard.length > 0);
  await b.heard[0].reply({ data: "from b" });
  assertEquals([text((await asking).data), texts(a), a.stats().pendingRequests], ["from b", ["from c"], 0]);
});

story("an ack overtakes queued messages, and a stray ack settles nothing", async (world) => {
  const a = await world.node();
  const { address, accepted } = await world.rawServer();
  const sends = numbers(2).map((data) => failure(a.send(address, { data })));
  await world.until(() => accepted[0]?.frames.length);
  accepted[0].write(ACK, new Uint8Array(16).fill(9));
  accepted[0].write(WANTS_ACK);
  assertEquals(await Promise.all(sends), ["timeout maybe", "timeout no"]);
  assertEquals(accepted[0].frames.map(({ flags }) => flags), [WANTS_ACK, ACK]);
});

story("one connection carries both directions, and closes when idle", async (world) => {
  const [a, b] = [await world.node(), await world.node()];
  await a.send(b.address, { data: "0" });
  await b.send(a.address, {});
  await world.sleep(29_000);
  assertEquals([a.stats().connections, b.stats().connections], [1, 1]);
  await world.sleep(2000);
  const nothing = { peers: 0, connections: 0, queuedMessages: 0, heldMessages: 0, pendingRequests: 0 };
  assertEquals([a.stats(), b.stats(), a.host.handles], [nothing, nothing, 1]);
  await a.send(b.address, { data: "1" });
  assertEquals(texts(b), ["0", "1"]);
});

story("a reply can follow long after its peer was forgotten", async (world) => {
  const [a, b] = [await world.node(), await world.node()];
  await a.send(b.address, {});
  await world.until(() => b.stats().peers === 0);
  await b.heard[0].reply({ data: "late" });
  assertEquals([texts(a), a.heard[0].identity], [["late"], b.heard[0].identity]);
});

story("after three quarters of the reuse time, at least three timeouts, a no-op goes first", async (world) => {
  const a = await world.node({ synchronous: false, timeout: 4000, reuseTime: 1 });
  const { address, accepted } = await world.rawServer();
  for (const pauseMs of [8900, 9100, 100]) {
    await a.send(address, {});
    await world.sleep(pauseMs);
  }
  const { frames } = accepted[0];
  assertEquals(frames.map(({ flags }) => flags), [0, 0, NOOP, 0]);
  assertEquals([frames[2].identity, frames[3].serial], [new Uint8Array(16), (frames[0].serial + 3) >>> 0]);
});

for (const synchronous of [true, false]) {
  story(`both ends dialling at once lose nothing and keep their order (synchronous: ${synchronous})`, async (world) => {
    const [a, b] = [await world.node({ synchronous }), await world.node({ synchronous })];
    await Promise.all([[a, b], [b, a]].map(async ([from, to]) => {
      // Long enough for an unused connection to be closed as idle.
      for (const [index, data] of numbers(20).entries()) {
        await from.send(to.address, { data });
        await world.sleep(index < 10 ? 0.1 : 7000);
      }
    }));
    assertEquals([texts(a), texts(b)], [numbers(20), numbers(20)]);
  }, 20);
}

story("a peer that restarts has a new identity, and its new connection is used", async (world) => {
  const [a, b] = [await world.node(), await world.node()];
  await b.send(a.address, {});
  world.sim.powerOff(b.host);
  const again = await world.node({}, world.sim.host({ ip: b.host.ip }));
  await again.send(a.address, {});
  assertNotEquals(a.heard[0].remoteIdentity, a.heard[1].remoteIdentity);
  await a.send(b.address, { data: "welcome back" });
  assertEquals(texts(again), ["welcome back"]);
});

story("a peer whose handler is stuck takes neither the slots nor the connections of another", async (world) => {
  const [stuck, fine] = [await world.node({ timeout: 50 }), await world.node()];
  const server = await world.node({
    maxConnections: 8,
    receive: (m) => m.from === stuck.address ? never() : undefined,
  });
  for (let attempt = 0; attempt < 20; attempt++) {
    assertEquals(await failure(stuck.send(server.address, {})), "timeout maybe");
  }
  await fine.send(server.address, {});
  assertEquals(server.heard.length, 2);
});

for (
  const [how, options] of Object.entries({
    "at once": { receive: (m) => m.reply(m) },
    "after a while": { receive: async (m, world) => (await world.sleep(20), m.reply(m)) },
    "before a manual release": { release: "manual", receive: (m) => m.reply(m).then(() => m.release()) },
  })
) {
  story(
    `a synchronous node that replies ${how} answers a peer that pipelines, one message at a time`,
    async (world) => {
      let mostHeld = 0;
      const receive = (m) => (mostHeld = Math.max(mostHeld, echo.stats().heldMessages), options.receive(m, world));
      const echo = await world.node({ ...options, receive });
      const client = await world.node({ synchronous: false });
      const sent = Array.from({ length: 50 }, (_, n) => String(n).repeat(100 * n));
      const replies = await Promise.all(sent.map((data) => client.request(echo.address, { data })));
      assertEquals([replies.map(({ data }) => text(data)), echo.heard.map(({ data }) => text(data))], [sent, sent]);
      assertEquals([mostHeld, echo.logs], [1, []]);
    },
    3,
  );
}

story("a handler gets the reply to its request, although messages without a slot lie before it", async (world) => {
  const answers = [];
  const server = await world.node({
    synchronous: false,
    slots: 1,
    receive: async (
      m,
    ) => (await world.sleep(20), answers.push(text((await server.request(m.from, { data: m.data })).data))),
  });
  const client = await world.node({ synchronous: false, receive: (m) => m.reply(m) });
  for (const data of "abc") await client.send(server.address, { data });
  await world.until(() => answers.length === 3 || server.logs.length > 0);
  assertEquals(answers, [..."abc"]);
});

story("the search for an ack stops at the queue's limit", async (world) => {
  for (
    const [limit, outcome] of [[{ maxQueuedMessages: 6 }, 0], [{ maxQueuedMessages: 5 }, 1], [
      { maxQueuedBytes: 50 },
      1,
    ]]
  ) {
    const echo = await world.node({ ...limit, receive: (m) => echo.heard.length === 1 && m.reply() });
    const peer = await world.rawClient(echo);
    for (const flags of [0, 0, 0, 0, 0, 0, 2]) peer.write(flags);
    await world.until(() => echo.heard.length > 1 || echo.logs.length > 0);
    assertEquals(echo.logs.filter((line) => line.includes("has not acknowledged")).length, outcome);
  }
});

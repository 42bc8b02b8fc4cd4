import { test } from "node:test";
import { assertEquals, assertNotEquals, assertRejects, assertThrows } from "@std/assert";
import { MusterError } from "../../mod.ts";
import { Ports } from "../../src/blocks/mod.ts";
import { failure } from "../channel/group.ts";
import { stage } from "./stage.ts";

const pair = (options = {}, transport = "tcp") => stage("ab", (it) => new Ports(it, "p", options), { transport });
const bytes = (...values: number[]) => Uint8Array.from(values);

for (const transport of ["tcp", "udp"]) {
  test(`${transport}: a port answers to the handle of the sender's port, local and remote alike`, async () => {
    const { sim, channels: [{ self: member }], blocks } = await pair({}, transport);
    const echo = blocks[0].open(7);
    const serving = (async () => {
      for await (const { data, reply } of echo) await reply(data.reverse());
    })();
    for (const ports of blocks) {
      const client = ports.open();
      await sim.run(client.send({ member, port: 7 }, bytes(1, 2)));
      const { data, from } = await sim.run(client.receive());
      assertEquals([data, from.member.name, from.port], [bytes(2, 1), "a", 7]);
      await sim.run(client.send(from, new Uint8Array(65_536)));
      assertEquals((await sim.run(client.receive())).data.length, 65_536);
    }
    echo.close();
    await serving;
  });
}

test("a datagram that the network loses stays lost, unless it is reliable", async () => {
  const { sim, channels: [{ self: member }], blocks: [a, b] } = await pair({}, "udp");
  const [server, client] = [a.open(7), b.open()];
  sim.configure({ loss: 1 });
  await sim.run(client.send({ member, port: 7 }, bytes(1)));
  const reliable = client.send({ member, port: 7 }, bytes(2), { reliable: true });
  await sim.advance(10);
  sim.configure({ loss: 0 });
  await sim.run(reliable);
  assertEquals((await server.receive()).data, bytes(2));
  await failure(sim, server.receive({ timeout: 1000 }), "timeout");
});

test("a full queue drops and counts what comes, and a reliable sender is told of a full or closed port", async () => {
  const { sim, channels: [{ self: member }], blocks: [a, b] } = await pair({ queueLength: 2 });
  const [server, client] = [a.open(7), b.open()];
  for (const n of [1, 2, 3]) await sim.run(client.send({ member, port: 7 }, bytes(n)));
  await sim.until(() => server.dropped === 1);
  await failure(sim, client.send({ member, port: 7 }, bytes(4), { reliable: true }), "overloaded");
  await failure(sim, client.send({ member, port: 8 }, bytes(5), { reliable: true }), "closed");
  assertEquals([(await server.receive()).data, (await server.receive()).data], [bytes(1), bytes(2)]);
});

test("a receive that was given up takes no datagram", async () => {
  const { sim, channels: [{ self: member }], blocks: [a] } = await pair();
  const port = a.open(7);
  const controller = new AbortController();
  const [givenUp, waiting] = [port.receive({ signal: controller.signal }), port.receive()];
  controller.abort();
  await failure(sim, givenUp, "aborted");
  await sim.run(port.send({ member, port: 7 }, bytes(1)));
  assertEquals((await sim.run(waiting)).data, bytes(1));
});

test("a port in use, a closed port, an oversized datagram and bad arguments have clear errors", async () => {
  const { sim, channels: [channel], blocks: [a] } = await pair({ datagramBytes: 4 });
  const [port, to] = [a.open(7), { member: channel.self, port: 7 }];
  assertEquals(assertThrows(() => a.open(7), MusterError, "Port 7").code, "address-in-use");
  assertNotEquals(a.open().number, a.open().number);
  for (const number of [0, 65_536, 1.5]) assertThrows(() => a.open(number), RangeError);
  await failure(sim, port.send(to, new Uint8Array(5)), "too-large");
  await assertRejects(() => port.send(to, "text"), TypeError);
  await assertRejects(() => port.send(channel.self, bytes()), TypeError, "handle");
  const waiting = port.receive();
  port.close();
  await failure(sim, waiting, "closed");
  await failure(sim, port.receive(), "closed");
  await failure(sim, port.send(to, bytes()), "closed");
  const atClose = assertRejects(() => a.open(7).receive(), MusterError, "closed");
  await sim.run(Promise.all([channel.close(), atClose]));
  assertThrows(() => a.open(), MusterError, "closed");
});

/** `secret` and `tls` as a user meets them: through the public channel, on the running runtime's real sockets. */
import { test } from "node:test";
import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { z } from "zod";
import { runtimeAdapter } from "../../adapters/detect.ts";
import { Channel, MusterError, seeds } from "../../mod.ts";
import type { Adapter } from "../../src/base/adapter.ts";
import { formatAddress } from "../../src/base/address.ts";
import { concat } from "../fuzz/fuzzer.ts";
import { certificates } from "../support/certificates.ts";
import { inject, OTHER_SECRET, SECRET, until } from "./station.ts";

const real = await runtimeAdapter();
const { valid, other, expired, foreign } = await certificates();
const messages = { said: z.string() };
const PRIVATE = { name: "alice-the-name", meta: "meta-value", text: "payload-text", header: "header-value" };

type Options = Omit<NonNullable<ConstructorParameters<typeof Channel>[0]>, "messages" | "methods">;
type Member = Awaited<ReturnType<typeof connect>>;

async function connect(options: Options, seed?: { address: string }) {
  const heard: string[] = [];
  const views: string[] = [];
  const warnings: string[] = [];
  const channel = new Channel({
    messages,
    bind: "127.0.0.1:0",
    discovery: seeds(seed ? [seed.address] : []),
    logger: { warn: (text) => warnings.push(text) },
    ...options,
  });
  channel.on("said", ({ data }) => void heard.push(data));
  channel.watch("view", ({ id }) => void views.push(id));
  await channel.connect("test");
  const dropped = (...reasons: string[]) =>
    reasons.reduce((sum, reason) => sum + (channel.stats().drops[reason] ?? 0), 0);
  return { channel, address: channel.self.address, heard, views, warnings, dropped };
}

/** Runs a story, and closes every member that it made. */
async function story(run: (member: typeof connect) => Promise<void>) {
  const members: Member[] = [];
  try {
    await run(async (...args) => {
      const member = await connect(...args);
      members.push(member);
      return member;
    });
  } finally {
    await Promise.all(members.map(({ channel }) => channel.close()));
  }
}

/** The real adapter, keeping a copy of each datagram and of all that is written to each dialled connection. */
function wiretap() {
  const flows: { to: string; chunks: Uint8Array[] }[] = [];
  const adapter: Adapter = {
    ...real,
    async dial(to, options) {
      const connection = await real.dial(to, options);
      const write = connection.write.bind(connection);
      const chunks: Uint8Array[] = [];
      flows.push({ to: formatAddress(to), chunks });
      return Object.assign(connection, { write: (bytes: Uint8Array) => (chunks.push(bytes.slice()), write(bytes)) });
    },
    async bindDatagram(options, receive) {
      const socket = await real.bindDatagram(options, receive);
      const send = socket.send.bind(socket);
      socket.send = (bytes, to) => (flows.push({ to: formatAddress(to), chunks: [bytes.slice()] }), send(bytes, to));
      return socket;
    },
  };
  return { adapter, capture: () => flows.map(({ to, chunks }) => ({ to, bytes: concat(...chunks) })) };
}

/** Alice joins Bob and says something, with both tapped. */
async function tappedTalk(member: typeof connect, options: Options) {
  const { adapter, capture } = wiretap();
  const bob = await member({ ...options, adapter });
  const alice = await member({ ...options, adapter, name: PRIVATE.name, meta: { role: PRIVATE.meta } }, bob);
  await alice.channel.send("said", PRIVATE.text, { headers: { trace: PRIVATE.header } });
  await until(() => bob.heard.length === 1);
  const readable = Object.values(PRIVATE).filter((text) =>
    capture().some(({ bytes }) => new TextDecoder().decode(bytes).includes(text))
  );
  return { alice, bob, capture, readable };
}

for (const transport of ["tcp", "udp"] as const) {
  test(`${transport}: a capture shows names, headers and payloads without a secret, and none with one`, () =>
    story(async (member) => {
      assertEquals((await tappedTalk(member, { transport })).readable, Object.values(PRIVATE));
      assertEquals((await tappedTalk(member, { transport, secret: SECRET })).readable, []);
    }));

  test(`${transport}: a replayed capture delivers nothing and changes no view, also after a restart`, () =>
    story(async (member) => {
      const options = { transport, secret: SECRET };
      const { alice, bob, capture } = await tappedTalk(member, options);
      await alice.channel.close();
      await until(() => bob.channel.view.members.length === 1);
      const recorded = capture().filter(({ to }) => to === bob.address);

      async function replayTo(target: Member) {
        const before = structuredClone([target.heard, target.views]);
        for (const { bytes } of recorded) await inject(real, transport, target.address, bytes);
        // The marker is dropped after all that came before it.
        await inject(real, transport, target.address, new TextEncoder().encode("GET / HTTP/1.1\r\n\r\n"));
        await until(() => target.dropped("http-request") === 1);
        await target.channel.send("said", "marker");
        await until(() => target.heard.includes("marker"));
        assertEquals([target.heard.slice(0, -1), target.views], before);
        assert(target.dropped("replayed", "misdirected") >= 4);
      }

      await replayTo(bob);
      await bob.channel.close();
      await replayTo(await member({ ...options, bind: bob.address }));
    }));

  test(`${transport}: a member with the wrong secret stays out, and the log says why`, () =>
    story(async (member) => {
      const insider = await member({ transport, secret: SECRET });
      const outsider = await member({ transport, secret: OTHER_SECRET }, insider);
      await until(() => insider.dropped("wrong-secret") > 0);
      assertEquals([insider.views.length, outsider.channel.view.members.length], [1, 1]);
      assert(insider.warnings.some((text) => text.includes("different secret")));
    }));
}

test("a secret is rotated one member at a time, in one group throughout", () =>
  story(async (member) => {
    const group = [await member({ secret: SECRET })];
    group.push(await member({ secret: SECRET }, group[0]));
    for (const secret of [[OTHER_SECRET, SECRET], [OTHER_SECRET, SECRET], OTHER_SECRET, OTHER_SECRET]) {
      await group.shift()!.channel.close();
      group.push(await member({ secret }, group[0]));
      await group[1].channel.send("said", group[1].address);
      await until(() => group[0].heard.includes(group[1].address));
      assertEquals(group[1].channel.view.members.length, 2);
    }
  }));

test("members under one CA form a group, and no other certificate gets in", () =>
  story(async (member) => {
    const alice = await member({ tls: valid });
    const bob = await member({ tls: other }, alice);
    await bob.channel.send("said", "hello");
    await until(() => alice.heard.length === 1);
    const outsiders = await Promise.all([undefined, foreign, expired].map((tls) => member({ tls }, alice)));
    await until(() => outsiders.every((outsider) => outsider.dropped("tls-failed", "rejected") > 0));
    assertEquals(outsiders.map(({ channel }) => channel.view.members.length), [1, 1, 1]);
    assertEquals([alice.views.length, alice.dropped("tls-failed") >= 3], [2, true]);
  }));

test("an unprotected port is not opened to the network, and a short secret is refused", async () => {
  const channel = new Channel({ bind: "0.0.0.0:0", discovery: seeds([]) });
  assertEquals((await assertRejects(() => channel.connect("test"), MusterError)).code, "insecure-bind");
  await channel.close();
  assertThrows(() => new Channel({ secret: "hunter2" }), RangeError, "openssl rand -base64 32");
});

test("describe shows no secret and no key", () =>
  story(async (member) => {
    const described = JSON.stringify((await member({ secret: SECRET, tls: valid })).channel.describe());
    assert(!described.includes(SECRET) && !described.includes("PRIVATE KEY"));
  }));

import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import fc from "fast-check";
import { ciphers } from "../../adapters/ciphers.ts";
import type { Packet } from "../../src/testing/network.ts";
import { Simulator } from "../../src/testing/simulator.ts";
import { REPLAY_WINDOW, ReplayWindow } from "../../src/transport/replay_window.ts";
import { FRAME_HEADER_BYTES, MAX_FRAME_BYTES } from "../../src/wire/frame.ts";
import { sealedPair } from "./sealed_pair.ts";
import { frameOf, inject, OTHER_SECRET, SECRET, simulated } from "./station.ts";

for (const transport of ["tcp", "udp"] as const) {
  const options = { transport, secret: SECRET };

  /** Three members that have all talked, and the frames that the first sent to the second. */
  const talked = async () => {
    const sim = new Simulator();
    const [a, b, c] = [await simulated(sim, options), await simulated(sim, options), await simulated(sim, options)];
    const capture: Packet[] = [];
    const stop = sim.filter((packet) => {
      if (packet.from.host === a.host.ip && packet.to.host === b.host.ip) capture.push(packet);
    });
    a.say([b, c], "for both");
    await sim.advance(10);
    a.say(b, "for b");
    await sim.advance(10);
    stop();
    assertEquals([b.texts(), c.texts()], [["for both", "for b"], ["for both"]]);
    const outsider = sim.host();
    const replay = async (address: string) => {
      for (const { bytes } of capture) {
        await sim.run(inject(outsider.adapter, transport, address, bytes));
        await sim.advance(10);
      }
    };
    return { sim, a, b, c, replay };
  };

  test(`${transport}: a replay delivers nothing to the same member, or to another`, async () => {
    const { b, c, replay } = await talked();
    await replay(b.address);
    await replay(c.address);
    assertEquals([b.frames.length, c.frames.length, b.drops.replayed, c.drops.misdirected], [2, 1, 4, 2]);
  });

  test(`${transport}: a replay delivers nothing to a restarted member, though the sender answers its challenge`, async () => {
    const { sim, a, b, replay } = await talked();
    sim.crash(b.host);
    const reborn = await simulated(sim, options, sim.host({ ip: b.host.ip }));
    await replay(reborn.address);
    reborn.say(a, "back");
    await sim.until(() => a.frames.length === 1);
    await replay(reborn.address);
    a.say(reborn, "welcome");
    await sim.advance(10);
    assertEquals(reborn.texts(), ["welcome"]);
  });

  test(`${transport}: a replay delivers nothing once the sender has been forgotten`, async () => {
    const { sim, a, b, replay } = await talked();
    await sim.advance(70_000);
    await replay(b.address);
    a.say(b, "again");
    await sim.advance(10);
    await replay(b.address);
    assertEquals(b.texts(), ["for both", "for b", "again"]);
  });

  test(`${transport}: a sender finds the member that restarted in silence`, async () => {
    const { sim, a, b } = await talked();
    sim.crash(b.host);
    const reborn = await simulated(sim, options, sim.host({ ip: b.host.ip }));
    for (let i = 0; i < 12; i++) {
      a.say(b, "beat");
      await sim.advance(100);
    }
    assert(reborn.frames.length > 0);
  });

  test(`${transport}: members talk when they share any one secret`, async () => {
    const sim = new Simulator();
    const all = [];
    for (const secret of [`${SECRET}\n`, [OTHER_SECRET, SECRET], [OTHER_SECRET]]) {
      all.push(await simulated(sim, { transport, secret }));
    }
    for (const [i, member] of all.entries()) member.say(all.filter((other) => other !== member), String(i));
    await sim.advance(100);
    assertEquals(all.map((member) => member.texts().sort()), [["1"], ["0", "2"], ["1"]]);
  });

  test(`${transport}: a frame is sealed once for all its receivers`, async () => {
    const sim = new Simulator();
    const host = sim.host();
    let seals = 0;
    const seal: typeof ciphers.seal = (...args) => (seals++, ciphers.seal(...args));
    const a = await simulated(sim, { ...options, adapter: { ...host.adapter, ciphers: { ...ciphers, seal } } }, host);
    const others = [await simulated(sim, options), await simulated(sim, options), await simulated(sim, options)];
    a.say(others, "first");
    await sim.advance(10);
    seals = 0;
    a.say(others, a.transport.frameBytes - FRAME_HEADER_BYTES);
    await sim.advance(10);
    assertEquals([seals, others.map(({ frames }) => frames.length)], [1, [2, 2, 2]]);
  });

  test(`${transport}: a member reaches itself under another name`, async () => {
    const sim = new Simulator();
    const a = await simulated(sim, options);
    a.say("host1:7800", "me");
    await sim.until(() => a.frames.length === 1, { limit: 10 });
  });
}

test("the first frame and its answer take one round trip more than without a secret", async () => {
  const sim = new Simulator({ network: { delay: 10, jitter: 0 } });
  const options = { transport: "udp", secret: SECRET } as const;
  const [a, b] = [await simulated(sim, options), await simulated(sim, options)];
  const startedMs = sim.now;
  a.say(b, "hello");
  await sim.until(() => b.frames.length === 1);
  b.say(a, "answer");
  await sim.until(() => a.frames.length === 1);
  assertEquals(Math.round(sim.now - startedMs), 40);
});

test("the handshake survives the loss of any of its steps", async () => {
  for (const lost of [1, 2, 3]) {
    const sim = new Simulator();
    const options = { transport: "udp", secret: SECRET } as const;
    const [a, b] = [await simulated(sim, options), await simulated(sim, options)];
    let count = 0;
    sim.filter(() => ++count === lost ? "drop" : undefined);
    for (let i = 0; i < 3; i++) {
      a.say(b, String(i));
      await sim.advance(60);
    }
    assertEquals(b.texts().at(-1), "2");
  }
});

test("the longest frame can be sealed", async () => {
  const sim = new Simulator();
  const [a, b] = [await simulated(sim, { secret: SECRET }), await simulated(sim, { secret: SECRET })];
  a.say(b, MAX_FRAME_BYTES - FRAME_HEADER_BYTES);
  await sim.until(() => b.frames.length === 1);
  assertEquals(b.frames[0].length, MAX_FRAME_BYTES);
});

test("a frame with any one bit changed is refused, and does not spoil the real one", () => {
  const { alice, bob, pump } = sealedPair();
  alice.level.send([bob.address], frameOf("first"));
  pump();
  alice.level.send([bob.address], frameOf("second"));
  const { frame } = alice.outbox[0];
  for (let bit = 0; bit < frame.length * 8; bit++) {
    const changed = frame.slice();
    changed[bit >> 3] ^= 1 << (bit & 7);
    assert(bob.level.frame(changed, { host: "10.0.0.9", port: 1 }) !== "member");
  }
  pump();
  assertEquals(bob.received, [frameOf("first"), frameOf("second")]);
});

test("the replay window admits each recent counter once", () => {
  const step = fc.oneof(
    fc.integer({ min: -9, max: 9 }),
    fc.constantFrom(-1, 1).map((sign) => sign * REPLAY_WINDOW),
    fc.integer({ min: -9000, max: 9000 }),
  );
  fc.assert(fc.property(fc.array(step, { maxLength: 200, size: "max" }), (steps) => {
    const window = new ReplayWindow(100);
    const seen = new Set<number>();
    let counter = 100;
    for (const step of steps) {
      counter = Math.max(0, counter + step);
      const fresh = counter > 100 && counter > Math.max(...seen) - REPLAY_WINDOW && !seen.has(counter);
      assertEquals(window.accept(counter), fresh);
      if (fresh) seen.add(counter);
    }
  }));
});

/** Places where a plain reading of the protocol would wait for ever. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { ciphers } from "../../adapters/ciphers.ts";
import { REPLAY_WINDOW } from "../../src/transport/replay_window.ts";
import { readUint } from "../../src/wire/frame.ts";
import { Stage, TRANSPORTS } from "./stage.ts";

for (const transport of TRANSPORTS) {
  test(`messages that are larger than the window get through, over ${transport}`, async () => {
    const stage = new Stage({ transport, limits: { windowBytes: 4096 } });
    const [a, b] = await stage.form("ab");
    for (const to of [undefined, [b.channel.self]]) {
      for (let n = 0; n < 2; n++) await stage.sim.run(a.recorder.send({ bytes: 200_000, to }));
    }
    await stage.verify();
    assertEquals(b.got.toSorted(), ["a0", "a1", "a2", "a3"]);
  });

  test(`a member leaves at once while the others keep it busy, over ${transport}`, async () => {
    const stage = new Stage({ transport }, { network: { delay: 15 } });
    const [a, b, c] = await stage.form("abc");
    const errors = [];
    a.channel.watch("error", ({ code }) => void errors.push(code));
    const closeAt = stage.sim.now + 100;
    while (stage.sim.now < closeAt + 300) {
      for (const { recorder } of [b, c]) recorder.send({ delivery: "total" });
      await stage.sim.advance(5);
      if (stage.sim.now < closeAt) a.recorder.send({ delivery: "total" });
      else a.channel.close();
    }
    assertEquals([b.views, errors], [["bc"], []]);
    await stage.verify();
  });
}

test("the sequencer's own total message is delivered although its place follows it in the stream", async () => {
  const stage = new Stage();
  const [a, b] = await stage.form("ab");
  a.recorder.send({ delivery: "total" });
  a.recorder.send();
  await stage.sim.until(() => b.got.length === 2, { limit: 10 });
  await stage.verify();
  assertEquals([a.got, b.got], [["a0", "a1"], ["a0", "a1"]]);
});

test("a sealed bundle is repaired although thousands of frames have passed the replay window since", async () => {
  const stage = new Stage({ secret: "a secret of thirty-two characters or more" }, { ciphers });
  const [a, b] = await stage.form("ab");
  // Sealed frames show only their length, and only this message makes a long one.
  let lost = 0;
  const stopLosing = stage.sim.filter(({ bytes }) => readUint(bytes, 4, 4) > 1000 && ++lost > 0 ? "drop" : undefined);
  a.recorder.send({ bytes: 1050 });
  while (b.channel.stats().received.frames < REPLAY_WINDOW + 1000) {
    // Each change of delivery starts a frame.
    for (let n = 0; n < 100; n++) a.recorder.send({ to: [b.channel.self], delivery: n % 2 ? "fifo" : "unreliable" });
    await stage.sim.advance(2);
  }
  assert(lost > 0 && !b.got.includes("a0"));
  stopLosing();
  await stage.verify();
  assert(b.got.includes("a0"));
});

test("connections that are reset again and again are redialled without ever longer pauses", async () => {
  const stage = new Stage({ transport: "tcp" });
  const [a, b] = await stage.form("ab");
  for (let resets = 1; resets <= 20; resets++) {
    stage.sim.reset(a.host);
    a.recorder.send();
    await stage.sim.until(() => b.got.length === resets, { limit: 50 });
    await stage.sim.advance(5);
  }
  await stage.verify();
  assertEquals(a.views, []);
});

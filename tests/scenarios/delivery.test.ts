import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { WIRE_LIMITS } from "../../src/wire/limits.ts";
import { Stage, SUSPECT_MS, TRANSPORTS } from "./stage.ts";

const isBundle = ({ type }) => type === "bundle";
const isProbe = ({ type, sentAt }) => type === "status" && sentAt !== undefined;
const outcomes = ({ recorder }) =>
  recorder.members[0].events.filter(({ kind }) => kind === "sent" || kind === "failed");

test("probing goes on when the last multicast and the first probes for it are lost", async () => {
  const stage = new Stage();
  const [a, b] = await stage.form("ab");
  const bundles = stage.steal(isBundle, 1);
  const probes = stage.steal(isProbe, 2);
  a.recorder.send();
  await stage.sim.until(() => b.got.length > 0, { limit: 200 });
  assertEquals([bundles.length, probes.length], [1, 2]);
  await stage.verify();
});

test("a lost first unicast is sent again, and the second is not taken for the start", async () => {
  const stage = new Stage();
  const [a, b] = await stage.form("ab");
  const lost = stage.steal(isBundle, 1);
  a.recorder.send({ to: [b.channel.self] });
  await stage.sim.until(() => lost.length > 0);
  a.recorder.send({ to: [b.channel.self] });
  await stage.verify();
  assertEquals(b.got, ["a0", "a1"]);
});

test("an only unicast that is lost is sent again", async () => {
  const stage = new Stage();
  const [a, b] = await stage.form("ab");
  const lost = stage.steal(isBundle, 2);
  a.recorder.send({ to: [b.channel.self] });
  await stage.verify();
  assertEquals([lost.length, b.got], [2, ["a0"]]);
});

test("a lost final acknowledgement is drawn again, and then there is silence", async () => {
  const stage = new Stage();
  const [a, b] = await stage.form("ab");
  const lost = stage.steal(({ type, sender }) => type === "status" && sender === b, 2);
  a.recorder.send({ to: [b.channel.self] });
  await stage.sim.run(a.recorder.flush(), { limit: 200 });
  await stage.verify();
  const later = stage.observe((frame) => isBundle(frame) || isProbe(frame) || frame.type === "repair");
  await stage.sim.advance(10_000);
  assertEquals([lost.length, b.got, later], [2, ["a0"], []]);
});

test("an acknowledgement from before a partition frees nothing after it", async () => {
  const stage = new Stage();
  const [a, b] = await stage.form("ab");
  const oldAcks = stage.steal(({ type, sender, unicast }) => type === "status" && sender === b && unicast[0] > 0, 1);
  a.recorder.send({ to: [b.channel.self] });
  await stage.sim.until(() => oldAcks.length > 0);
  stage.sim.partition(a.host);
  await stage.together([a]);
  stage.sim.heal();
  await stage.together([a, b]);

  const lost = stage.steal(isBundle);
  a.recorder.send({ to: [b.channel.self] });
  await stage.sim.until(() => lost.length > 0);
  await stage.release(oldAcks);
  lost.stop();
  await stage.verify();
  assertEquals(b.got, ["a0", "a1"]);
});

test("a repair request for hundreds of gaps is capped", async () => {
  const stage = new Stage({}, { network: { mtu: 1232 } });
  const [a, b] = await stage.form("ab");
  const lost = stage.steal((frame) => isBundle(frame) && frame.number % 2 === 1);
  const requests = stage.observe(({ type }) => type === "repair");
  for (let n = 0; n < 300; n++) {
    a.recorder.send({ bytes: 4 });
    await stage.sim.advance(0.1);
  }
  await stage.sim.advance(200);
  lost.stop();
  await stage.verify();
  assertEquals(Math.max(...requests.map(({ ranges }) => ranges.length)), WIRE_LIMITS.repairRanges);
  assertEquals(b.got.length, 300);
});

test("a view that outgrows a datagram is installed", async () => {
  const stage = new Stage({ meta: { text: "x".repeat(3000) } }, { network: { mtu: 1232, loss: 0.05 } });
  const [a] = await stage.form("abcde");
  assertEquals(a.channel.view.members.map(({ meta }) => meta.text.length), [3000, 3000, 3000, 3000, 3000]);
  await stage.verify();
});

for (const transport of TRANSPORTS) {
  test(`a survivor supplies a crashed sender's last message before the next view, over ${transport}`, async () => {
    const stage = new Stage({ transport });
    const [a, b, c] = await stage.form("abc");
    stage.steal((frame) => isBundle(frame) && frame.sender === c && frame.receiver === a);
    c.recorder.send();
    await stage.sim.until(() => b.got.length > 0);
    stage.crash(c);
    assertEquals(a.got, []);
    await stage.together([a, b]);
    assertEquals(a.got, ["c0"]);
    await stage.verify();
  });

  test(`a member that stops consuming and then dies does not hold up the view, over ${transport}`, async () => {
    const stage = new Stage({ transport, limits: { windowBytes: 16_384 } });
    const [a, b, c] = await stage.form("abc");
    stage.crash(c, "powerOff");
    const sending = (async () => {
      for (let n = 0; n < 100; n++) await a.recorder.send({ bytes: 2000 });
    })();
    await stage.sim.advance(500);
    assert(b.got.length < 100, "the dead member should fill the window");
    await stage.together([a, b], SUSPECT_MS + 500);
    await stage.sim.run(sending, { limit: 500 });
    await stage.verify();
    assertEquals(b.got.length, 100);
  });
}

test("small, fragmented and small messages in one burst keep their order", async () => {
  const stage = new Stage({}, { network: { loss: 0.1, reordering: 0.3 } });
  const [a, b] = await stage.form("ab");
  for (const bytes of [10, 100_000, 10]) a.recorder.send({ bytes });
  await stage.verify();
  assertEquals(b.got, ["a0", "a1", "a2"]);
});

test("a dead sender's half message is dropped by all", async () => {
  const stage = new Stage();
  const [a, b, c] = await stage.form("abc");
  c.recorder.send();
  await stage.sim.advance(10);
  const lost = stage.steal((frame) =>
    isBundle(frame) && frame.sender === c && frame.number > (frame.receiver === a ? 5 : 9)
  );
  c.recorder.send({ bytes: 30_000 });
  c.recorder.send();
  await stage.sim.until(() => lost.length > 0);
  await stage.sim.advance(10);
  stage.crash(c);
  await stage.verify();
  assertEquals([a.got, b.got], [["c0"], ["c0"]]);
});

test("a message that a view change interrupts starts again in the next view", async () => {
  const stage = new Stage();
  const [a, b, c] = await stage.form("abc");
  const lost = stage.steal((frame) => isBundle(frame) && frame.receiver === c);
  a.recorder.send({ bytes: 500_000 });
  await stage.sim.until(() => lost.length > 0);
  stage.crash(c);
  await stage.together([a, b]);
  assertEquals(b.got, []);
  await stage.verify();
  assertEquals(b.got, ["a0"]);
});

async function waitingForCredit() {
  const stage = new Stage({ limits: { windowBytes: 16_384 }, timeouts: { leave: 200 } });
  const [a, b] = await stage.form("ab");
  b.channel.on("probe", () => new Promise(() => {}));
  const sends = Array.from({ length: 40 }, (_, n) => {
    return a.recorder.send({ bytes: 4000, to: n % 2 ? [b.channel.self] : undefined });
  });
  await stage.sim.advance(100);
  assert(outcomes(a).length < 20, "most sends should wait");
  return { stage, a, b, sends };
}

test("every send that waits for credit settles when the peer leaves", async () => {
  const { stage, b, sends } = await waitingForCredit();
  b.channel.close();
  await stage.sim.run(Promise.all(sends), { limit: 500 });
  await stage.sim.until(() => b.channel.status === "closed");
  await stage.verify();
});

test("every send that waits for credit is handed over when the channel closes", async () => {
  const { stage, a, b, sends } = await waitingForCredit();
  a.channel.close();
  await stage.sim.run(Promise.all(sends), { limit: 1000 });
  await stage.together([b]);
  assertEquals(b.got.length, 40);
});

test("a late acknowledgement from a former member creates no state", async () => {
  const stage = new Stage();
  const [a, b, c] = await stage.form("abc");
  const late = stage.steal(({ type, sender, receiver }) => type === "status" && sender === c && receiver === a, 2);
  a.recorder.send();
  await stage.sim.until(() => late.length === 2);
  stage.crash(c);
  await stage.verify();
  const toFormer = stage.observe(({ type, receiver }) => receiver === c && type !== "hello");
  await stage.release(late);
  await stage.sim.advance(2 * SUSPECT_MS);
  await stage.verify();
  assertEquals([toFormer, a.views, b.views], [[], ["ab"], ["ab"]]);
});

test("TCP connections that are reset in mid-stream, and redialled from both ends, lose nothing", async () => {
  const stage = new Stage({ transport: "tcp" }, { network: { splitting: 0.5 } });
  const [a, b] = await stage.form("ab");
  await stage.sim.advance(1000);
  const handles = a.host.handles;
  for (let n = 0; n < 50; n++) {
    for (const { recorder } of [a, b]) recorder.send({ bytes: 3000 });
    await stage.sim.advance(0.3);
    if (n % 10 === 0) stage.sim.reset(a.host);
  }
  await stage.verify();
  assertEquals([a.got.length, b.got.length, a.views, b.views, a.suspects], [100, 100, [], [], []]);
  assert(a.channel.stats().repairs.sent > 0, "the resets should have lost something");
  await stage.sim.until(() => a.host.handles <= handles, { limit: 1000 });
});

for (const consumer of ["handler", "iterator"]) {
  test(`a slow ${consumer} slows the sender, and the backlog stays flat`, async () => {
    const stage = new Stage({ limits: { windowBytes: 20_000 } });
    const [a, b] = await stage.form("ab");
    let [accepted, consumed, worstBacklog] = [0, 0, 0];
    const consume = async () => {
      await b.host.sleep(10);
      consumed++;
    };
    if (consumer === "handler") b.channel.on("probe", consume, { concurrency: 1 });
    else {
      (async () => {
        for await (const { kind } of b.channel.events()) if (kind === "message") await consume();
      })();
    }
    await stage.sim.run(async () => {
      while (accepted < 500) {
        await a.recorder.send({ bytes: 1000 });
        worstBacklog = Math.max(worstBacklog, ++accepted - consumed);
      }
    });
    assert(worstBacklog <= 21, `${worstBacklog} messages were outstanding`);
    await stage.verify();
    assertEquals(consumed, 500);
  });
}

test("handlers that send under full windows do not hang the group", async () => {
  const stage = new Stage({ limits: { windowBytes: 8192 } });
  const actors = await stage.form("abc");
  for (const { channel, recorder } of actors) {
    channel.on("probe", ({ data }) => data.length > 2000 ? recorder.send({ bytes: 2000 }) : undefined, {
      concurrency: 1,
    });
    for (let n = 0; n < 20; n++) recorder.send({ bytes: 3000 });
  }
  await stage.sim.advance(100);
  assert(actors.every(({ recorder }) => !recorder.isIdle()), "the windows should be full");
  await stage.verify();
});

test("a flush also waits for a joiner that its messages went to", async () => {
  const stage = new Stage();
  const [a] = await stage.form("a");
  const b = stage.add("b");
  const readies = stage.steal(({ type }) => type === "ready");
  b.channel.connect("play");
  await stage.sim.until(() => readies.length > 0);
  stage.steal((frame) => isBundle(frame) && !frame.to, 3);
  a.recorder.send();
  const flushed = a.recorder.flush();
  readies.stop();
  await stage.sim.run(flushed);
  assertEquals(b.got, ["a0"]);
  await stage.verify();
});

test("a member that stops consuming is evicted and told why, and the sender goes on", async () => {
  const stage = new Stage({ limits: { windowBytes: 16_384 } });
  const [a, b, c] = await stage.form("abc");
  let reason;
  c.channel.on("probe", () => new Promise(() => {}));
  c.channel.watch("disconnected", ({ error }) => reason = error?.code);
  await stage.sim.run(async () => {
    for (let n = 0; n < 40; n++) await a.recorder.send({ bytes: 2000 });
  });
  await stage.sim.until(() => reason);
  await stage.verify();
  assertEquals([reason, b.got.length, b.views], ["evicted", 40, ["ab"]]);
});

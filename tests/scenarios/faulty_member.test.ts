/** Members that send well-formed frames which no working member would. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { Context } from "../../src/protocol/common/context.ts";
import { DeliveryOrder } from "../../src/protocol/streams/delivery_order.ts";
import { InboundStream } from "../../src/protocol/streams/inbound_stream.ts";
import { WINDOW_BUNDLES } from "../../src/protocol/streams/send_window.ts";
import { BundleFlag, encodeBundle, Mode } from "../../src/wire/bundle.ts";
import { makeBallot } from "../../src/wire/ballot.ts";
import { Stage, SUSPECT_MS } from "./stage.ts";

const HIGHEST_COUNT = 2 ** 48 - 1;

/** Makes `liar` change every control message of one type. */
const lie = (stage, liar, type, change) =>
  stage.tamper((frame) => frame.sender === liar && frame.type === type && change(frame));

async function join(stage, name) {
  const actor = stage.add(name);
  await stage.sim.run(actor.channel.connect("play"));
  return actor;
}

for (const counter of [0xefffffff, 2 ** 31]) {
  test(`views still change after a hello with the ballot counter ${counter}`, async () => {
    const stage = new Stage();
    const [a, b] = await stage.form("ab");
    const c = stage.add("c");
    let lies = 1;
    lie(stage, c, "hello", () => lies-- > 0 && { counter });
    await stage.sim.run(c.channel.connect("play"));
    await stage.together([a, b, c], SUSPECT_MS);
    stage.crash(c);
    await join(stage, "d");
    await stage.verify();
  });
}

test("views still change after a report whose seq is at the end of its range", async () => {
  const stage = new Stage();
  const [a, b] = await stage.form("ab");
  const c = stage.add("c");
  const stop = lie(stage, c, "report", ({ view }) => ({ view: { ...view, seq: HIGHEST_COUNT - 1 } }));
  c.channel.connect("play");
  await stage.sim.advance(100);
  stop();
  await stage.together([a, b, c]);
  await join(stage, "d");
  await stage.verify();
});

const FALSE_REPORTS = {
  "bundles that do not exist": ({ positions }) => ({ positions: positions.map(() => HIGHEST_COUNT) }),
  "the wrong number of streams": () => ({ rank: 0, positions: [] }),
};
for (const [what, change] of Object.entries(FALSE_REPORTS)) {
  test(`a member that reports ${what} is the only one to be excluded for it`, async () => {
    const stage = new Stage();
    const [a, b, c, d, e] = await stage.form("abcde");
    const stop = lie(stage, d, "report", change);
    stage.crash(e);
    await stage.together([a, b, c], 4 * SUSPECT_MS);
    assertEquals([a.views, b.views], [["abc"], ["abc"]]);
    stop();
    await stage.verify();
  });
}

// Each gives the members that get a view in reverse order, and what they would then do for good.
const MISLED = { "outbid each other": "cd", "wait for each other to lead": "b" };
for (const [fate, misled] of Object.entries(MISLED)) {
  test(`members that were given one view in two orders part and merge, and do not ${fate}`, async () => {
    const stage = new Stage();
    const [a, b, c] = await stage.form("abc");
    lie(
      stage,
      a,
      "cut",
      ({ receiver, members }) => misled.includes(receiver.name) && { members: members.toReversed() },
    );
    const d = await join(stage, "d");
    await stage.together([a, b, c, d]);
    assertEquals([b.views[0], d.views[0]].sort(), ["abcd", "dcba"]);
    stage.crash(a);
    await stage.together([b, c, d], 8 * SUSPECT_MS);
  });
}

test("a member that has given up on the leader does not outbid it for good, with a third refusing each in turn", async () => {
  const stage = new Stage();
  const [a, b, c, d] = await stage.form("abcd");
  const later = makeBallot(99, a.channel.self.id);
  const stop = stage.tamper(({ type, sender, receiver }) =>
    type === "status" && sender === a && receiver === b && { epoch: later }
  );
  await stage.sim.advance(SUSPECT_MS / 5);
  stop();
  stage.crash(d);
  await stage.together([a, b, c], 8 * SUSPECT_MS);
  await stage.verify();
});

const FALSE_LABELS = { "no id": { id: "" }, "a seq that does not rise": { seq: 0 } };
for (const [what, label] of Object.entries(FALSE_LABELS)) {
  test(`a cut whose view has ${what} is not installed`, async () => {
    const stage = new Stage();
    const [a] = await stage.form("a");
    const b = stage.add("b");
    const stop = lie(stage, a, "cut", ({ view }) => ({ view: { ...view, ...label } }));
    const connecting = b.channel.connect("play");
    await stage.sim.advance(100);
    assertEquals([a.views, b.views, b.channel.status], [[], [], "connecting"]);
    stop();
    await stage.sim.run(connecting);
    await stage.verify();
  });
}

test("members stop following a coordinator whose heartbeats go on but whose round does not", async () => {
  const stage = new Stage();
  const [a, b, c, d] = await stage.form("abcd");
  const statuses = stage.observe(({ type, sender }) => type === "status" && sender === a);
  await stage.sim.advance(1000);
  const heartbeats = [b, c].map((actor) => statuses.findLast(({ receiver }) => receiver === actor));
  const cuts = stage.steal(({ type, sender }) => type === "cut" && sender === a);
  d.channel.close();
  await stage.sim.until(() => cuts.length > 0);
  stage.crash(a);
  for (let seconds = 0; seconds < 4 * SUSPECT_MS / 1000; seconds++) {
    await stage.release(heartbeats);
    await stage.sim.advance(1000);
  }
  assertEquals([b.views, c.views], [["bc"], ["bc"]]);
  await stage.verify();
});

/** The share of a minute in which `actor` could not deliver its own multicasts. */
async function frozenShare({ sim }, actor) {
  let frozen = 0;
  for (let tick = 0; tick < 200; tick++) {
    actor.recorder.send();
    await sim.advance(300);
    if (actor.got.length <= tick) frozen++;
  }
  return frozen / 200;
}

test("an outsider that answers hellos but never a proposal is invited ever more rarely", async () => {
  const stage = new Stage();
  const [a] = await stage.form("ab");
  const c = stage.add("c");
  const withheld = stage.steal(({ sender, type }) => sender === c && (type === "report" || type === "propose"));
  c.channel.connect("play");
  const share = await frozenShare(stage, a);
  assert(share < 0.15, `the group stood still for ${share} of the time`);
  withheld.stop();
  await stage.verify();
});

test("an outsider whose roster names it twice is never invited", async () => {
  const stage = new Stage();
  const [a] = await stage.form("ab");
  const c = stage.add("c");
  const stop = lie(stage, c, "hello", ({ roster }) => roster && { roster: [...roster, ...roster] });
  c.channel.connect("play");
  assertEquals(await frozenShare(stage, a), 0);
  stop();
  await stage.verify();
});

test("a repair request that names one range many times draws it once", async () => {
  const stage = new Stage();
  const [a, b] = await stage.form("ab");
  lie(stage, b, "repair", ({ ranges }) => ({ ranges: Array(64).fill(ranges[0]) }));
  stage.steal(({ type, sender }) => type === "bundle" && sender === a, 1);
  a.recorder.send();
  await stage.verify();
  assertEquals([b.got, a.channel.stats().repairs.sent], [["a0"], 1]);
});

test("a parcel of endless empty slices stops being collected", () => {
  const drops = [];
  const self = { id: "0".repeat(16), quorum: 0 };
  const settings = { self, clusterTag: self.id, parcelBytes: 65_536, frameBytes: 1232 };
  const context = new Context(settings, { dropped: (reason) => drops.push(reason) }, 0);
  const stream = new InboundStream(context);
  for (let number = 1; number <= 2000; number++) {
    const header = {
      flags: number < 2000 ? BundleFlag.more : 0,
      mode: Mode.fifo,
      epoch: context.ballot,
      number,
      stable: 0,
    };
    stream.assemble(encodeBundle(context.origin, header, new Uint8Array()));
  }
  assertEquals(drops, ["too-large"]);
});

test("order records are kept only for as many parcels as can be on their way", () => {
  let delivered = 0;
  const order = new DeliveryOrder(1, Infinity, () => delivered++);
  order.addRecords(new Uint8Array(10 * WINDOW_BUNDLES));
  for (let n = 0; n < 10 * WINDOW_BUNDLES; n++) order.addParcel(0, { mode: Mode.total, bytes: new Uint8Array() });
  assertEquals(delivered, 2 * WINDOW_BUNDLES);
});

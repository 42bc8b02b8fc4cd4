/** What many states and blocks cost a group. `npm run bench -- blocks` runs the first test at full size. */
import { test } from "node:test";
import { assert, assertEquals, assertThrows } from "@std/assert";
import { Counter, Leader, Lock, ReplicatedMap } from "../../src/blocks/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { decodeControl } from "../../src/wire/control.ts";
import { FRAME_HEADER_BYTES, FrameKind, kindOf } from "../../src/wire/frame.ts";
import { form, join, together } from "../channel/group.ts";
import { holder, joinSplitAndMerge } from "./many_blocks.ts";
import { stage } from "./stage.ts";

const MOST_STATES = 20_000;
const EMPTY_STATE = { get: () => 0, set() {} };

/** Notes each cut that is sent from now on, by its ballot. Over UDP a datagram begins with a frame. */
function cutsOf(sim: Simulator) {
  const sizes = new Map<string, number>();
  sim.filter(({ protocol, bytes }) => {
    if (protocol !== "udp") return;
    for (let rest = bytes, length; rest.length > 0; rest = rest.subarray(length)) {
      length = new DataView(rest.buffer, rest.byteOffset).getUint32(4);
      const control = kindOf(rest) === FrameKind.control && decodeControl(rest.subarray(FRAME_HEADER_BYTES, length));
      if (control && control.type === "cut") sizes.set(control.ballot, length);
    }
  });
  return sizes;
}

test("1,000 blocks at each of four members join, split and merge", () => joinSplitAndMerge(4, 1000));

test("a cut is as large with 200 blocks as with one, and reports that agree are not sent", async () => {
  async function costOfALeave(blockCount: number) {
    const sim = new Simulator();
    const channels = Array.from({ length: 4 }, () => holder(sim, blockCount, { transport: "udp" }).channel);
    await join(sim, ...channels);
    await together(sim, ...channels);
    await sim.advance(100);
    const cuts = cutsOf(sim);
    channels[1].resetStats();
    await sim.run(channels.pop().close());
    await together(sim, ...channels);
    await sim.advance(100);
    assertEquals(cuts.size, 1);
    return { cutBytes: Math.max(...cuts.values()), sentBytes: channels[1].stats().sent.bytes };
  }
  const [one, many] = [await costOfALeave(1), await costOfALeave(200)];
  assertEquals(many.cutBytes, one.cutBytes);
  // 64 hashes for each of two receivers.
  assert(many.sentBytes < one.sentBytes + 2 * 64 * 16, `${many.sentBytes} bytes against ${one.sentBytes}`);
});

test("blocks that are made in one turn cost one round", async () => {
  const sim = new Simulator();
  const [a, b] = await form(sim, "abc", { transport: "udp" });
  const cuts = cutsOf(sim);
  async function counters(channel) {
    const made = Array.from({ length: 100 }, (_, n) => new Counter(channel, `${n}`));
    await sim.run(Promise.all(made.map((counter) => counter.ready())));
    await sim.advance(1000);
    return made;
  }
  await sim.run(Promise.all((await counters(a)).map((counter, n) => counter.add(n))));
  assertEquals(cuts.size, 1);
  const values = (await counters(b)).map(({ value }) => value);
  assertEquals([cuts.size, values], [2, values.map((_, n) => n)]);
});

test("states whose names would fill more than a cut can hold do not stop the group", async () => {
  const { sim, channels, errors, settle } = await stage("abcdef", () => {}, { quorum: 4 });
  let loaded = 0;
  for (const channel of channels) {
    // 4.5 MB of names in all.
    for (let n = 0; n < 3000; n++) {
      channel.scope(`${n}`.padEnd(250, "-")).state("s", {
        get: () => 0,
        set: () => loaded++,
      });
    }
  }
  const sentAt = sim.now;
  await sim.advance(5);
  await sim.run(channels[0].send("ping", 1, { delivery: "total", ack: "handled" }));
  await settle();
  assert(sim.now - sentAt < 1000, `${sim.now - sentAt} ms`);
  assertEquals([errors, channels.map(({ view }) => view.members.length), loaded > 0], [[], [6, 6, 6, 6, 6, 6], true]);
});

test("the limit of states refuses the constructor of every block, and nothing of that block stays", async () => {
  const sim = new Simulator();
  const [channel] = await form(sim, "a", { quorum: 1 });
  const ballast = channel.scope("ballast");
  const withdrawals = Array.from({ length: MOST_STATES }, (_, n) => ballast.state(`${n}`, EMPTY_STATE));
  let terms = 0;
  const makers = [
    () => new ReplicatedMap(channel, "last"),
    () => new Counter(channel, "last"),
    () => new Lock(channel, "last"),
    () => new Leader(channel, "last", () => void terms++),
  ];
  for (const make of [...makers, () => channel.state("last", EMPTY_STATE)]) {
    // The second time would find the name taken if the first had left its scope open.
    for (let time = 0; time < 2; time++) assertThrows(make, RangeError, "20000 states and blocks");
  }
  withdrawals[0]();
  new Counter(channel, "in its place");
  assertThrows(makers[1], RangeError);

  ballast.close();
  await sim.advance(1000);
  assertEquals(terms, 0);
  const [map] = makers.map((make) => make());
  await sim.run(map.set("works", true));
  await sim.until(() => terms === 1);
});

import { test } from "node:test";
import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import { Leader } from "../../src/blocks/mod.ts";
import { RETRY_MS } from "../../src/blocks/locks/failures.ts";
import { stage } from "./stage.ts";

/** `story` has a line for the start and the end of each term. */
async function election(names: string, options = {}, job = (_term) => {}) {
  const story: string[] = [];
  const staged = await stage(names, (channel) =>
    new Leader(channel, "job", (term) => {
      const { name } = channel.self;
      story.push(`${name} ${term.token}`);
      term.signal.addEventListener("abort", () => story.push(`${name} ${term.signal.reason.code}`));
      return job(term);
    }), options);
  const told = (lines: number) => staged.sim.until(() => story.length >= lines);
  await told(1);
  await staged.settle();
  return { ...staged, story, told };
}

test("the first candidate leads, all know it, and the next takes over when it dies", async () => {
  const { sim, channels, blocks, story, told } = await election("abc");
  assertEquals(blocks.map(({ leading, current }) => `${leading} ${current?.name}`), ["true a", "false a", "false a"]);
  sim.crash(channels[0]);
  await told(2);
  assertEquals(story, ["a 1", "b 2"]);
});

test("observers and members without the block never lead", async () => {
  const { sim, channels, blocks, story, add, told } = await election("a");
  await add("o", { observer: true });
  await sim.run(sim.channel({ name: "plain" }).connect("test"));
  await add("b");
  await sim.run(blocks[0].close());
  await told(3);
  assertEquals([story, channels[0].status], [["a 1", "a closed", "b 2"], "connected"]);
});

test("a leader that resigns is followed only once its job has returned, and stands again", async () => {
  let finish;
  const { sim, blocks: [a, b], story, told } = await election("ab", {}, () => new Promise((done) => finish = done));
  a.resign();
  await sim.advance(1000);
  assertEquals([story, a.leading], [["a 1", "a aborted"], false]);
  finish();
  await told(3);
  b.resign();
  finish();
  await told(5);
  assertEquals(story.slice(2), ["b 2", "b aborted", "a 3"]);
});

test("a job that throws raises error and passes the lead on, but one that throws its abort raises nothing", async () => {
  const job = ({ token, signal }) =>
    new Promise((_, reject) => {
      fail = reject;
      if (token === 2) signal.addEventListener("abort", () => reject(signal.reason));
    });
  let fail;
  const { sim, blocks: [, b], story, errors, told } = await election("ab", {}, job);
  fail(new Error("out of paper"));
  await sim.advance(RETRY_MS + 10);
  b.resign();
  await told(5);
  assertEquals(story, ["a 1", "a handler-failed", "b 2", "b aborted", "a 3"]);
  assertEquals(errors.length, 1);
  assertStringIncludes(errors[0].message, "out of paper");
});

test("without a quorum each side of a partition has a leader, and the merge leaves one", async () => {
  const { channels, story, isolate, heal, told } = await election("abc");
  await isolate(channels[0]);
  await told(2);
  await heal();
  assertEquals(story, ["a 1", "b 2", "a excluded"]);
});

test("with a quorum the minority has no leader, and tokens rise across the partition", async () => {
  const { sim, channels, blocks: [a, b], story, isolate, heal, told } = await election("abc", { quorum: 2 });
  await isolate(channels[0]);
  await told(3);
  assertEquals([story.toSorted(), a.current], [["a 1", "a no-quorum", "b 2"], undefined]);
  await heal();
  await sim.run(b.close());
  await told(5);
  assertEquals(story.slice(3), ["b closed", "c 3"]);
});

test("a term ends with the connection, and the candidate stands again in the next", async () => {
  const { sim, channels: [channel], story, told } = await election("a");
  await sim.run(channel.disconnect());
  await sim.run(channel.connect("test"));
  await told(3);
  await sim.run(channel.close());
  assertEquals(story, ["a 1", "a not-connected", "a 2", "a not-connected"]);
  assert(sim.hostOf(channel).handles === 0);
});

test("with a quorum, a candidate leads once enough members have the block", async () => {
  const { sim, channels } = await stage("abc", () => {}, { quorum: 2 });
  const first = new Leader(channels[0], "job", () => {});
  await sim.advance(1000);
  assert(!first.leading);
  const second = new Leader(channels[1], "job", () => {});
  await sim.until(() => first.leading || second.leading);
});

test("a leader that disconnects hands over once its job has returned, and stands again when it is back", async () => {
  const log = [];
  const { sim, channels, blocks, errors } = await stage(
    "ab",
    (channel) =>
      new Leader(channel, "l", async ({ signal }) => {
        const { name } = channel.self;
        log.push(`${name} starts`);
        await new Promise((done) => signal.addEventListener("abort", () => channel.clock.after(300, done)));
        log.push(`${name} returns`);
      }),
  );
  await sim.until(() => blocks[0].leading);
  await sim.advance(50);
  await sim.run(channels[0].disconnect(), { limit: 400 });
  await sim.until(() => blocks[1].leading, { limit: 100 });
  await sim.run(channels[0].connect("test"));
  await sim.run(channels[1].close());
  await sim.until(() => blocks[0].leading, { limit: 400 });
  assertEquals([log, errors], [["a starts", "a returns", "b starts", "b returns", "a starts"], []]);
});

test("a member whose connect was given up stands for election at its next", async () => {
  const { sim, channels: [channel], blocks: [leader] } = await stage(
    "a",
    (parent) => new Leader(parent, "l", () => {}),
  );
  await sim.run(channel.disconnect());
  // An address that stays silent keeps it waiting.
  sim.powerOff(sim.channel());
  channel.connect("test").catch(() => {});
  await sim.advance(5);
  assertEquals(channel.status, "connecting");
  await sim.run(channel.disconnect());
  await sim.run(channel.connect("test"));
  await sim.until(() => leader.leading);
});

test("a leader that was closed without a quorum can be made anew at once, and its old ticket holds nobody up", async () => {
  const tokens = [];
  const build = (channel) => new Leader(channel, "l", ({ token }) => void tokens.push(token));
  const { sim, channels, blocks, add } = await stage("ab", build, { quorum: 2 });
  await sim.until(() => blocks[0].leading);
  sim.crash(channels[1]);
  await sim.until(() => !channels[0].view.primary);
  await sim.run(blocks[0].close());
  const again = build(channels[0]);
  await sim.run(again.close());
  const other = await add("c");
  await sim.until(() => other.leading);
  assertEquals(tokens.length, 2);
});

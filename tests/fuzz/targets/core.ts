/**
 * What a broken member can do to a running group: send well-formed frames with absurd values. Each of the input's first
 * bytes that is not zero is one lie. Nobody may stop on it, and once the liar is dead the rest must work as one group.
 */
import type { Random } from "../../../src/testing/mod.ts";
import { encodeBundle } from "../../../src/wire/bundle.ts";
import { readFrame } from "../../../src/wire/frame.ts";
import { type Actor, type Passing, Stage } from "../../scenarios/stage.ts";
import { assertEquals } from "../../support/assert.ts";
import { TIMEOUTS } from "../../testing/soak/plan.ts";
import { mutate, type Target } from "../fuzzer.ts";

const TYPES = "hello status bundle bundle repair propose report report cut cut ready install decline".split(" ");
const NUMBERS = [0, 1, 2, 255, 257, 2 ** 31, 2 ** 31 + 1, 0xefffffff, 2 ** 48 - 2, 2 ** 48 - 1, 1e300];
const COUNTERS = ["00000000", "00000001", "00000100", "80000000", "effffffe", "efffffff"];

/** `value`, with one part of it replaced by something of the same kind. */
function distort(value: unknown, actors: readonly Actor[], random: Random): unknown {
  const someone = () => random.pick(actors.filter(({ channel }) => channel.status === "connected")).channel.self;
  if (typeof value === "number") return random.pick([...NUMBERS, value + 1, value + 2, Math.max(value - 1, 0)]);
  if (typeof value === "boolean") return !value;
  if (value instanceof Uint8Array) return mutate([value], random).slice(0, 1000);
  if (typeof value === "string") {
    if (/^[\da-f]{24}$/.test(value)) return random.pick(COUNTERS) + random.pick([value.slice(8), someone().id]);
    if (/^[\da-f]{16}$/.test(value)) return random.pick([someone().id, "0".repeat(16)]);
    return value.endsWith(":7800") ? random.pick([someone().address, "10.9.9.9:1"]) : "";
  }
  if (Array.isArray(value) && (value.length === 0 || random.chance(0.4))) {
    return random.pick([[], value.slice(1), value.toReversed(), [...value, ...value.slice(-1)], [someone().id]]);
  }
  const copy = Object.assign(Array.isArray(value) ? [] : {}, value) as Record<string, unknown>;
  const keys = Object.keys(copy);
  if (keys.length === 0) return value;
  const key = random.pick(keys);
  copy[key] = distort(copy[key], actors, random);
  return copy;
}

function lieIn(seen: Passing, actors: readonly Actor[], random: Random): Uint8Array | object {
  const { frame, sender: _sender, receiver: _receiver, type, to, ...fields } = seen as Passing & { to: never };
  const distorted = distort(fields, actors, random) as object;
  if (type !== "bundle") return distorted;
  const bundle = { ...seen, ...distorted, to } as never as Parameters<typeof encodeBundle>[1] & { content: Uint8Array };
  return encodeBundle(readFrame(frame), bundle, bundle.content).frame;
}

async function play(lies: readonly number[], random: Random): Promise<boolean> {
  const stage = new Stage({ timeouts: TIMEOUTS, quorum: 2 }, { seed: random.integer(1, 2 ** 30), limit: 20_000 });
  const { sim } = stage;
  const actors = [...await stage.form("abc"), stage.add("d")];
  const liar = random.pick(actors);
  const stopped: unknown[] = [];
  for (const { channel } of actors) channel.watch("disconnected", ({ error }) => void stopped.push(error?.cause));
  for (const lie of lies) {
    let [toSkip, toTell] = [random.integer(0, 4), random.pick([1, 1, 3, Infinity])];
    stage.tamper((seen) => {
      const due = seen.sender === liar && seen.type === TYPES[lie % TYPES.length] && toSkip-- <= 0 && toTell-- > 0;
      return due && lieIn(seen, actors, random);
    });
  }
  const talk = async (ms: number) => {
    for (const { channel, recorder } of actors.filter(({ channel }) => channel.status === "connected")) {
      recorder.send({ delivery: "total", bytes: 2000 });
      recorder.send({ to: channel.view.members, ack: "handled" });
    }
    await sim.advance(ms);
  };

  sim.configure({ loss: 0.05 });
  actors[3].channel.connect("play").catch((error) => stopped.push(error));
  await talk(50);
  sim.partition(random.pick(actors).host);
  await talk(1.2 * TIMEOUTS.suspect);
  sim.heal();
  await talk(random.pick([1, 4]) * TIMEOUTS.suspect);
  sim.configure({ loss: 0 });

  stage.crash(liar);
  const rest = actors.filter((actor) => actor !== liar);
  await sim.until(() => stopped.length > 0 || rest.every(({ channel }) => channel.status === "connected"));
  assertEquals(stopped, []);
  await stage.together(rest);
  await sim.until(() => rest.every(({ channel }) => !channel.view.members.some(({ name }) => name === liar.name)));
  const last = await sim.run(rest[0].channel.send("probe", new Uint8Array(4), { ack: "handled" }));
  assertEquals([stopped, last.map(({ status }) => status)], [[], ["ok", "ok", "ok"]]);
  return rest.every(({ channel }) => !channel.stats().drops.implausible && !channel.stats().drops.malformed);
}

export default (): Target => ({
  samples: [new Uint8Array(3)],
  share: 1 / 75,
  run: (input, random) =>
    play([...input.subarray(0, 3)].filter(Boolean).map((byte) => byte + random.integer(0, 12)), random),
});

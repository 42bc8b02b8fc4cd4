import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { StoredLog } from "../../src/storage/log.ts";
import { SimulatedStorage, Simulator } from "../../src/testing/mod.ts";
import { ownSeeds } from "../support/seeds.ts";
import { BLOCK, bytes, PREFIX, text } from "./logs.ts";

/** The state is a list of words, and each header is the length that the list has after its piece. */
async function wordsIn(log) {
  const words = [];
  let length = 0;
  for await (const piece of log.load()) {
    if (piece.payload) words.push(text(piece.payload));
    if (piece.header) length = Number(text(piece.header));
  }
  assertEquals(words.length, length, "a piece was lost, repeated or misplaced");
  return words;
}

/** Three writers depose each other, stall and compact, while the storage fails in every way. */
async function run(seed, counts) {
  const simulator = new Simulator({ seed, limit: 1e7 });
  const { random } = simulator;
  const rate = () => random.pick([0, 0.01, 0.04]);
  const faults = { errors: rate(), lost: rate(), late: rate(), repeated: rate(), torn: rate(), lateBy: 3000 };
  const storage = new SimulatedStorage(simulator, { ...faults, latency: [0.1, random.pick([1, 10])] });
  const confirmed = new Map();
  const check = (words, expected) => {
    for (const [index, word] of expected) assertEquals(words[index], word, `seed ${seed} lost a confirmed segment`);
  };
  const expectable = (error) => {
    if (error.code !== "storage-failed" && error.code !== "excluded") throw new Error(`seed ${seed}: ${error.stack}`);
    counts[error.code]++;
    return error.code;
  };

  async function lead(log, name) {
    const writer = await log.takeOver();
    const before = [...confirmed];
    const words = await wordsIn(log);
    check(words, before);
    // Another may have taken over and written since, and then this one must fail.
    const stale = words.length !== Number(text(writer.header) ?? 0);
    let background;
    for (let steps = random.integer(1, 12); steps > 0; steps--) {
      if (random.chance(0.2)) await simulator.sleep(random.between(0, 600));
      const [word, index] = [`${name}-${steps}`, words.length];
      const [header, payload] = [bytes(`${words.push(word)}`), bytes(word)];
      let outcome;
      do outcome = await writer.append(header, payload).catch(expectable); while (outcome === "storage-failed");
      if (outcome === "excluded") break;
      assert(!stale && !confirmed.has(index), `seed ${seed} confirmed a deposed writer's segment`);
      confirmed.set(index, word);
      if (!background && random.chance(0.3)) {
        const slices = words.map(bytes);
        background = writer.replace(header, slices).then(() => counts.snapshots++).then(() => writer.cleanUp())
          .catch(expectable).then(() => background = undefined);
      }
    }
    await background;
    if (random.chance(0.3)) await writer.close();
  }

  await simulator.run(Promise.all(["a", "b", "c"].map(async (name) => {
    const log = new StoredLog(storage, BLOCK, { clock: simulator.host().adapter.clock, timeoutMs: 100 });
    for (let turn = 0; turn < 3; turn++) {
      await simulator.sleep(random.between(0, 800));
      await lead(log, name + turn).catch(expectable);
    }
  })));
  storage.faults = {};
  await simulator.advance(4000);
  await simulator.run(async () => {
    const log = new StoredLog(storage, BLOCK);
    check(await wordsIn(log), confirmed);
    const writer = await log.takeOver();
    await writer.replace(bytes("0"), []);
    await writer.cleanUp();
    for (const { key } of await storage.list(PREFIX)) {
      const { length } = (await storage.read(key)).value;
      assert(key.endsWith("head") || length === 23 + BLOCK.cluster.length + key.length, `seed ${seed} left ${key}`);
    }
  });
  counts.confirmed += confirmed.size;
}

test("whatever the storage and rival writers do, a load has every confirmed segment once and in its place", async () => {
  const counts = { confirmed: 0, snapshots: 0, "storage-failed": 0, excluded: 0 };
  for (const seed of ownSeeds(1, 90)) await run(seed, counts);
  assert(Object.values(counts).every((count) => count > 10), JSON.stringify(counts));
});

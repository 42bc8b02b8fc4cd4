import { test } from "node:test";
import { assertEquals, assertRejects, assertStringIncludes } from "@std/assert";
import { getEventListeners } from "node:events";
import { MusterError } from "../../src/base/errors.ts";
import { StoredLog } from "../../src/storage/log.ts";
import { KEPT_FENCES, superseded } from "../../src/storage/log_cleanup.ts";
import { FIRST_HEAD } from "../../src/storage/log_format.ts";
import { memoryStorage } from "../../src/storage/memory.ts";
import { SimulatedStorage, Simulator } from "../../src/testing/mod.ts";
import { BLOCK, bytes, loaded, PREFIX, revisions, tamper, text } from "./logs.ts";

const takeOver = (storage) => new StoredLog(storage, BLOCK).takeOver();
const append = (writer, word) => writer.append(bytes(word.toUpperCase()), bytes(word));
const names = async (storage) => (await storage.list(PREFIX)).map(({ key }) => key.slice(PREFIX.length)).sort();

async function refused(work, code, includes = "") {
  assertEquals((await assertRejects(work, MusterError, includes)).code, code);
}

/** A snapshot of two slices, two segments of its term, and three of the next. */
async function twoTerms() {
  const storage = memoryStorage();
  const first = await takeOver(storage);
  await first.replace(bytes("S"), [bytes("x"), bytes("y")]);
  for (const word of "ab") await append(first, word);
  const writer = await takeOver(storage);
  for (const word of "cde") await append(writer, word);
  return { storage, writer };
}

const TWO_TERMS = [
  "snapshot:S",
  "slice:x",
  "slice:y",
  ...[..."abcde"].map((it) => `segment:${it.toUpperCase()}:${it}`),
];

/** A view of a storage whose next call of `method` on a key that ends so waits for `meanwhile` first. */
function interrupted(storage, method, ending, meanwhile) {
  let due = true;
  return {
    ...storage,
    async [method](key, ...rest) {
      if (due && key.endsWith(ending)) {
        due = false;
        await meanwhile();
      }
      return storage[method](key, ...rest);
    },
  };
}

test("a log that was never written is empty, and reading it writes nothing", async () => {
  const storage = memoryStorage();
  assertEquals([await loaded(storage), await new StoredLog(storage, BLOCK).peek()], [[], undefined]);
  assertEquals(await revisions(storage), []);
});

test("a load yields the snapshot, and then the segments of every term in order", async () => {
  const { storage, writer } = await twoTerms();
  assertEquals(await loaded(storage), TWO_TERMS);
  assertEquals([text(writer.header), text(await new StoredLog(storage, BLOCK).peek())], ["B", "E"]);
  assertEquals([writer.segments, writer.snapshotBytes], [6, 2]);
});

test("an append is one call of the storage", async () => {
  const storage = memoryStorage();
  const calls = [];
  const writer = await takeOver(new Proxy(storage, { get: (target, method) => (calls.push(method), target[method]) }));
  calls.length = 0;
  await append(writer, "a");
  assertEquals(calls, ["write"]);
});

test("segments that are appended during a snapshot follow it, and cleaning up leaves only them and the fences", async () => {
  const { storage, writer } = await twoTerms();
  await writer.replace(
    bytes("T"),
    (async function* () {
      yield bytes("z");
      await append(writer, "f");
      await writer.cleanUp();
    })(),
  );
  await writer.cleanUp();
  assertEquals(await loaded(storage), ["snapshot:T", "slice:z", "segment:F:f"]);
  assertEquals(await names(storage), ["head", "log-1-2", "log-2-5", "snapshot-2-1-0"]);
  assertEquals(text((await takeOver(storage)).header), "F");
});

test("a deposed writer can neither append nor replace, even after its segments have been cleaned up", async () => {
  for (
    const act of [(old) => append(old, "late"), (old) => old.replace(bytes("L"), [bytes("late")]), (old) => old.close()]
  ) {
    const { storage, writer: old } = await twoTerms();
    for (const word of "fg") {
      const writer = await takeOver(storage);
      await append(writer, word);
      await writer.replace(bytes("T"), [bytes("z")]);
      await writer.cleanUp();
    }
    await refused(() => act(old), "excluded");
    await old.cleanUp();
    assertEquals(await loaded(storage), ["snapshot:T", "slice:z"]);
  }
});

test("a taker that stalls while its slot is written and cleaned up still fences the true end", async () => {
  const { storage, writer: old } = await twoTerms();
  const writer = await takeOver(interrupted(storage, "write", "log-2-5", async () => {
    for (const word of "fg") await append(old, word);
    await old.replace(bytes("T"), []);
    await old.cleanUp();
  }));
  assertEquals(text(writer.header), "T");
  await refused(() => append(old, "h"), "excluded");
});

test("of two takers that race, only the later one writes", async () => {
  const { storage } = await twoTerms();
  let rival;
  const writer = await takeOver(interrupted(storage, "write", "head", async () => rival = await takeOver(storage)));
  await refused(() => append(rival, "r"), "excluded");
  await append(writer, "f");
  assertEquals(await loaded(storage), [...TWO_TERMS, "segment:F:f"]);
});

test("a taker that refuses the newest header deposes nobody", async () => {
  const { storage, writer } = await twoTerms();
  assertEquals(await new StoredLog(storage, BLOCK).takeOver((header) => text(header) !== "E"), undefined);
  await append(writer, "f");
});

test("a load that a snapshot overtakes fails as worth a retry, and does not end early", async () => {
  for (const name of ["snapshot-1-1-1", "log-1-1", "log-2-4", "log-2-5"]) {
    const { storage, writer } = await twoTerms();
    const slow = interrupted(storage, "read", name, async () => {
      await append(writer, "f");
      await writer.replace(bytes("T"), []);
      await writer.cleanUp();
    });
    await refused(() => loaded(slow), "storage-failed", "try again");
  }
});

test("a torn last segment is dropped, and its slot is used again", async () => {
  for (const tear of [(value) => value.subarray(0, 30), () => new Uint8Array(), (value) => value.fill(0, 25)]) {
    const { storage } = await twoTerms();
    await tamper(storage, `${PREFIX}log-2-4`, tear);
    assertEquals(await loaded(storage), TWO_TERMS.slice(0, -1));
    const writer = await takeOver(storage);
    assertEquals(text(writer.header), "D");
    await append(writer, "f");
    assertEquals(await loaded(storage), [...TWO_TERMS.slice(0, -1), "segment:F:f"]);
  }
});

test("any other record that is missing, cut short or altered is damage, and the error names it", async () => {
  const flip = (value) => value.map((byte, i) => i === value.length - 5 ? byte ^ 1 : byte);
  for (const name of await names((await twoTerms()).storage)) {
    for (const change of [() => undefined, (value) => value.subarray(0, -1), flip]) {
      const { storage, writer } = await twoTerms();
      if (name === "log-2-4" && change !== flip) await writer.close();
      await tamper(storage, PREFIX + name, change);
      await refused(() => loaded(storage), "storage-invalid", `"${PREFIX}${name}"`);
    }
  }
});

test("nobody takes over a log that lacks a record, and nothing in it is touched", async () => {
  for (const name of await names((await twoTerms()).storage)) {
    const { storage, writer } = await twoTerms();
    if (name === "log-2-4") await writer.close();
    await tamper(storage, PREFIX + name, () => undefined);
    const before = await revisions(storage);
    await refused(() => takeOver(storage), "storage-invalid");
    assertEquals(await revisions(storage), before);
  }
});

test("a head from an older backup is damage", async () => {
  const { storage } = await twoTerms();
  const { value } = await storage.read(`${PREFIX}head`);
  await append(await takeOver(storage), "f");
  await tamper(storage, `${PREFIX}head`, () => value);
  await refused(() => loaded(storage), "storage-invalid", "out of date");
});

test("another cluster's log is neither loaded nor taken over", async () => {
  const { storage } = await twoTerms();
  const before = await revisions(storage);
  const block = { ...BLOCK, cluster: "blog" };
  await refused(() => loaded(storage, block), "storage-invalid", 'belongs to the cluster "shop"');
  await refused(() => new StoredLog(storage, block).takeOver(), "storage-invalid");
  assertEquals(await revisions(storage), before);
});

test("blocks whose names differ in any way have logs of their own", async () => {
  const storage = memoryStorage();
  const blocks = ["a", "a/head", "a%2fhead", "..", "\0", "\ud800", "\ud801", "\ufffd", "\udc00".repeat(255)]
    .map((name) => ({ ...BLOCK, name }));
  for (const [i, block] of blocks.entries()) await append(await new StoredLog(storage, block).takeOver(), `${i}`);
  for (const [i, block] of blocks.entries()) assertEquals(await loaded(storage, block), [`segment:${i}:${i}`]);
});

test("a segment that a full disk refused stays owed, and is stored once and in its place", async () => {
  const simulator = new Simulator();
  const storage = new SimulatedStorage(simulator);
  await simulator.run(async () => {
    const writer = await takeOver(storage);
    storage.full = true;
    const retried = bytes("b");
    await refused(() => append(writer, "a"), "storage-failed", "no space");
    await refused(() => writer.append(bytes("B"), retried), "storage-failed");
    await refused(() => writer.replace(bytes("S"), [bytes("x")]), "storage-failed");
    storage.full = false;
    await writer.append(bytes("B"), retried);
    assertEquals(await loaded(storage), ["segment:A:a", "segment:B:b"]);
  });
});

test("a storage that never answers, or throws what it likes, fails in time with a code", async () => {
  const simulator = new Simulator();
  const limits = { clock: simulator.host().adapter.clock, timeoutMs: 500 };
  const peek = (read) => simulator.run(new StoredLog({ ...memoryStorage(), read }, BLOCK, limits).peek());
  await refused(() => peek(() => new Promise(() => {})), "storage-failed", "no answer in 500 ms");
  const error = await assertRejects(() => peek(() => Promise.reject("on fire")), MusterError);
  assertStringIncludes(`${error.code} ${error.message}`, "storage-failed Cannot read");
});

test("a storage that refuses a write with null or false confirms nothing", async () => {
  for (const [refusal, code] of [[null, "excluded"], [false, "storage-failed"]]) {
    const real = memoryStorage();
    const storage = { ...real, write: async (...args) => await real.write(...args) ?? refusal };
    const old = await new StoredLog(storage, BLOCK, { clock: { after: () => () => {} }, timeoutMs: 1 }).takeOver();
    await takeOver(real);
    await refused(() => append(old, "a"), code);
  }
});

test("the calls of a storage share one listener of their signal, which ends them all", async () => {
  const stop = new AbortController();
  const limits = { clock: { after: () => () => {} }, timeoutMs: 1, signal: stop.signal };
  const log = new StoredLog({ ...memoryStorage(), read: () => new Promise(() => {}) }, BLOCK, limits);
  const calls = Array.from({ length: 20 }, () => refused(() => log.peek(), "aborted"));
  assertEquals(getEventListeners(stop.signal, "abort").length, 1);
  stop.abort();
  await Promise.all(calls);
});

test("only the fences of recent terms are kept", () => {
  const term = KEPT_FENCES + 3;
  const head = { ...FIRST_HEAD, term, base: { ...FIRST_HEAD.base, term } };
  const gone = superseded(["log-2-7", "log-3-7", "log-3-8", "notes"], head, () => false);
  assertEquals(gone, ["log-2-7", "log-3-7"]);
});

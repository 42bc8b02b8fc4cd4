import { MusterError, reasonOf } from "../base/errors.ts";
import { isStorage } from "./backend.ts";
import { LONGEST_KEY_BYTES } from "./keys.ts";
import { sameBytes } from "./log_records.ts";
import type { Storage } from "./storage.ts";

const PREFIX = "conformance/";
const RACERS = 8;

/** Tests one rule with two clients of a storage, on keys that start with `key`. */
type StorageRule = (a: Storage, b: Storage, key: string) => Promise<void>;

const bytes = (...values: number[]) => Uint8Array.from(values);

function expect(condition: unknown, fault: string): asserts condition {
  if (!condition) throw new Error(fault);
}

async function put(storage: Storage, key: string, value: Uint8Array, revision?: string): Promise<string> {
  const written = await storage.write(key, value, revision);
  expect(typeof written === "string", `a write of ${JSON.stringify(key)} whose condition held gave no revision`);
  return written;
}

async function expectValue(storage: Storage, key: string, value: Uint8Array, revision: string): Promise<void> {
  const stored = await storage.read(key);
  const what = `a read of ${JSON.stringify(key)}`;
  expect(stored?.value instanceof Uint8Array && sameBytes(stored.value, value), `${what} gave the wrong bytes`);
  expect(stored.revision === revision, `${what} gave another revision than the write`);
}

async function expectListed(storage: Storage, prefix: string, revisions: Map<string, string>): Promise<void> {
  const listed = await storage.list(prefix);
  const wanted = [...revisions.keys()].filter((key) => key.startsWith(prefix));
  const right = new Set(listed.filter((it) => revisions.get(it.key) === it.revision).map(({ key }) => key));
  expect(
    listed.length === wanted.length && wanted.every((key) => right.has(key)),
    `the list of ${
      JSON.stringify(prefix)
    } has ${listed.length} keys, which are not the ${wanted.length} with their revisions`,
  );
}

/** Waits for all, so that none is still at work when the keys are cleared. */
async function race<T>(contend: (racer: number) => Promise<T>): Promise<T[]> {
  const work = Array.from({ length: RACERS }, (_, racer) => contend(racer));
  await Promise.allSettled(work);
  return Promise.all(work);
}

const RULES: Record<string, StorageRule> = {
  async "A key that was never written is absent"(a, _, key) {
    expect(await a.read(key) === undefined, "a read did not give undefined");
    await expectListed(a, key, new Map());
  },

  async "Values come back as they were written"(a, b, key) {
    const large = Uint8Array.from({ length: 5 * 1024 }, (_, i) => i * 7 % 256);
    const huge = new Uint8Array(4 * 1024 * 1024 + 1).fill(0xa5);
    let revision: string | undefined;
    for (const value of [bytes(), bytes(0), large, large.subarray(3, 300), huge, bytes(0xff, 0)]) {
      revision = await put(a, key, value, revision);
      await expectValue(b, key, value, revision);
    }
  },

  async "A storage shares no bytes with its callers"(a, _, key) {
    const value = bytes(1, 2);
    const revision = await put(a, key, value);
    value.fill(9);
    (await a.read(key))?.value.fill(8);
    await expectValue(a, key, bytes(1, 2), revision);
  },

  async "A change whose condition fails does nothing"(a, b, key) {
    const old = await put(a, key, bytes(1));
    const revision = await put(b, key, bytes(2), old);
    expect(await a.write(key, bytes(3), undefined) === undefined, "a key that exists was created");
    expect(await a.write(key, bytes(3), old) === undefined, "a write at an old revision succeeded");
    expect(await a.delete(key, old) === false, "a delete at an old revision did not give false");
    await expectValue(a, key, bytes(2), revision);
    expect(await b.delete(key, revision) === true, "a delete at the current revision did not give true");
    expect(await a.delete(key, revision) === false, "a second delete did not give false");
    expect(await a.write(key, bytes(3), revision) === undefined, "a write at a deleted revision succeeded");
    expect(await a.read(key) === undefined, "a deleted key can be read");
    await expectListed(a, key, new Map());
  },

  async "A revision is never used twice, even for the same bytes or after a delete"(a, b, key) {
    const seen = new Set<string>();
    for (const storage of [a, b, a]) {
      const first = await put(storage, key, bytes(1));
      const second = await put(storage, key, bytes(1), first);
      await storage.delete(key, second);
      seen.add(first).add(second);
    }
    expect(seen.size === 6, `six writes had ${seen.size} revisions`);
  },

  async "Of changes that race, exactly one wins"(a, b, key) {
    let revision: string | undefined;
    for (let round = 0; round < 9; round++) {
      const outcomes = await race(async (racer) => {
        const storage = racer % 2 ? a : b;
        const deletes = revision !== undefined && round % 3 === 2 && racer % 4 < 2;
        return await (deletes ? storage.delete(key, revision!) : storage.write(key, bytes(racer), revision));
      });
      const winners = outcomes.filter((outcome) => outcome !== undefined && outcome !== false);
      expect(winners.length === 1, `${winners.length} of ${RACERS} changes with one condition succeeded`);
      revision = winners[0] === true ? undefined : winners[0];
      if (revision !== undefined) await expectValue(a, key, bytes(outcomes.indexOf(revision)), revision);
    }
  },

  async "A key that is being replaced is read whole, and listed"(a, b, key) {
    const filled = (byte: number) => new Uint8Array(20_000 + byte).fill(byte);
    let revision = await put(a, key, filled(0));
    await race(async (racer) => {
      for (let round = 1; round <= 10; round++) {
        if (racer === 0) revision = await put(a, key, filled(round), revision);
        else if (racer === 1) expect((await b.list(key)).length === 1, "a list missed the key");
        else {
          const stored = await b.read(key);
          expect(stored && sameBytes(stored.value, filled(stored.value[0])), "a read found no value, or a mixed one");
        }
      }
    });
  },

  async "Keys and prefixes are compared exactly"(a, b, key) {
    const long = "L".repeat(LONGEST_KEY_BYTES - key.length - 2);
    const endings = [
      ...["", "a", "A", "a ", "a.", "a/", "a/b", "a//b", "a+b", "ab", "b", "%", "%61", "_", "*", "\\", "'", '"', "\n"],
      ...["/../x", "/./x", "/con", "\u00e9", "e\u0301", "\ufeff", "\ud7ff", "\uffff", "\u{1f600}", "\u{10ffff}x"],
      ...[`${long}1`, `${long}2`, `${long}/1`],
    ];
    const revisions = new Map<string, string>();
    for (const [i, ending] of endings.entries()) revisions.set(key + ending, await put(a, key + ending, bytes(i)));
    for (const [i, ending] of endings.entries()) {
      await expectValue(b, key + ending, bytes(i), revisions.get(key + ending)!);
      await expectListed(b, key + ending, revisions);
    }
    for (const ending of ["L", long, "\u{10ffff}"]) await expectListed(b, key + ending, revisions);
  },

  async "A call whose signal has aborted rejects, and does nothing"(a, _, key) {
    const revision = await put(a, key, bytes(1));
    const options = { signal: AbortSignal.abort() };
    const calls = [
      () => a.read(key, options),
      () => a.list(key, options),
      () => a.write(key, bytes(2), revision, options),
      () => a.delete(key, revision, options),
    ];
    for (const call of calls) expect(await (async () => await call())().then(() => false, () => true), "one resolved");
    await expectValue(a, key, bytes(1), revision);
  },
};

/**
 * Tests a storage against the rules of {@link Storage}, and rejects with a line for each rule that it breaks. `other` is
 * a second client of the same data, to race with. It uses the keys under `conformance/`, and deletes them. It cannot
 * tell whether writes outlast a loss of power.
 *
 * ```ts
 * import { checkStorage, memoryStorage } from "@muster/cluster/storage";
 *
 * await checkStorage(memoryStorage());
 * ```
 */
export async function checkStorage(storage: Storage, other: Storage = storage): Promise<void> {
  if (!isStorage(storage) || !isStorage(other)) {
    throw new TypeError("checkStorage takes an object with the methods read, write, delete and list");
  }
  const faults: string[] = [];
  const clear = async () => {
    for (const { key, revision } of await storage.list(PREFIX)) {
      // A list that is wrong must not cost its owner other keys.
      if (key.startsWith(PREFIX)) await storage.delete(key, revision);
    }
  };
  const attempt = (rule: string, work: Promise<void>) =>
    work.catch((error) => faults.push(`${rule}: ${reasonOf(error)}`));
  await attempt("Keys can be cleared", clear());
  for (const [i, [rule, check]] of Object.entries(RULES).entries()) {
    await attempt(rule, check(storage, other, `${PREFIX}${i}-`));
  }
  await attempt("Keys can be cleared", clear());
  if (faults.length === 0) return;
  throw new MusterError("storage-failed", `The storage breaks these rules:\n- ${faults.join("\n- ")}`);
}

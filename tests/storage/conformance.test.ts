import { test } from "node:test";
import { assertEquals, assertRejects, assertThrows } from "@std/assert";
import { checkStorage, fileStorage, memoryStorage, postgresStorage } from "../../entries/storage.ts";
import { MusterError } from "../../src/base/errors.ts";
import { storageId } from "../../src/storage/identity.ts";
import { SimulatedStorage, Simulator } from "../../src/testing/mod.ts";
import { inFolder } from "../cli/shell.ts";
import { bytes, tamper } from "./logs.ts";

test("the storage in memory conforms, and the check leaves other keys alone and none of its own", async () => {
  const storage = memoryStorage();
  const revision = await storage.write("mine", bytes("a"), undefined);
  await checkStorage(storage);
  assertEquals(await storage.list(""), [{ key: "mine", revision }]);
});

test("the storage in a folder conforms", () => inFolder((path) => checkStorage(fileStorage(path), fileStorage(path))));

test("the simulated storage conforms", async () => {
  const simulator = new Simulator();
  const storage = new SimulatedStorage(simulator, { latency: [0, 20] });
  await simulator.run(checkStorage(storage, storage.on(simulator.host())));
});

test("the check names the rule that a storage breaks", async () => {
  const broken = {
    "whose condition fails": (real) => ({
      write: async (key, value) => real.write(key, value, (await real.read(key))?.revision),
    }),
    "exactly one wins": (real) => ({
      async write(key, value, revision, options) {
        if ((await real.read(key, options))?.revision !== revision) return undefined;
        for (;;) {
          const written = await real.write(key, value, (await real.read(key))?.revision);
          if (written) return written;
        }
      },
    }),
    "never used twice": (real) => ({
      write: async (...args) => await real.write(...args) && "same",
    }),
    "compared exactly": (real) => ({ list: (prefix, options) => real.list(prefix.replace(/%$/, ""), options) }),
    "has aborted": (real) => ({ delete: (key, revision) => real.delete(key, revision) }),
  };
  for (const [rule, change] of Object.entries(broken)) {
    const real = memoryStorage();
    await assertRejects(() => checkStorage({ ...real, ...change(real) }), MusterError, rule);
  }
});

test("misuse of a storage is refused with its cause", async () => {
  const storage = memoryStorage();
  await assertRejects(() => storage.read(""), TypeError, "empty");
  await assertRejects(() => storage.read("a\0"), TypeError, "NUL");
  await assertRejects(() => storage.list("\ud800"), TypeError, "well-formed");
  await assertRejects(() => storage.read("é".repeat(1001)), RangeError, "2000 bytes");
  await assertRejects(() => storage.write("a", "text", undefined), TypeError, "Uint8Array");
  await assertRejects(() => storage.delete("a", undefined), TypeError, "revision");
  for (const path of ["", undefined, "postgres://db/app"]) assertThrows(() => fileStorage(path), TypeError, "folder");
  assertThrows(() => postgresStorage("postgres://db/app"), TypeError, "query(text, values)");
  assertThrows(() => postgresStorage({ query() {} }, { table: 'a"; DROP TABLE b' }), TypeError, '"table"');
  assertThrows(() => postgresStorage({ query() {} }, { tabel: "a" }), TypeError, '"table"');
  assertThrows(() => new SimulatedStorage(new Simulator(), { torn: 2 }), RangeError, "probability");
});

test("members that race for a storage's id agree on one, and a torn id gives way", async () => {
  const storage = memoryStorage();
  assertEquals(await Promise.all(["a", "b"].map((proposal) => storageId(storage, proposal))), ["a", "a"]);
  await tamper(storage, "id", (value) => value.subarray(0, 20));
  assertEquals([await storageId(storage, "c"), await storageId(storage, "d")], ["c", "c"]);
});

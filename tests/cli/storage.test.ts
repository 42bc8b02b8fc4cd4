import { test } from "node:test";
import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import { Buffer } from "node:buffer";
import { existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { ArchiveWriter } from "../../cli/storage/archive.ts";
import { survey } from "../../cli/storage/survey.ts";
import { fileStorage, memoryStorage } from "../../entries/storage.ts";
import { storageId } from "../../src/storage/identity.ts";
import { StoredLog } from "../../src/storage/log.ts";
import { encodeRecord } from "../../src/storage/record.ts";
import { BLOCK, bytes, loaded, PREFIX, revisions, tamper } from "../storage/logs.ts";
import { inFolder, local } from "./shell.ts";

const WORDS = ["snapshot:S", "slice:x", "segment:A:a", "segment:B:b"];
const ACTOR = "actors/cart/zoë";

async function fill(storage) {
  await storageId(storage, "mine");
  await storage.write(ACTOR, encodeRecord({ cluster: "shop", key: ACTOR }, bytes("state")), undefined);
  const writer = await new StoredLog(storage, BLOCK).takeOver();
  await writer.replace(bytes("S"), [bytes("x")]);
  await writer.append(bytes("A"), bytes("a"));
  await writer.append(bytes("B"), bytes("b"));
  return writer;
}

function withData(work) {
  return inFolder(async (folder) => {
    const [data, copy, file] = ["data", "copy", "backup.jsonl"].map((name) => join(folder, name));
    const storage = fileStorage(data);
    await work({ data, copy, file, storage, writer: await fill(storage) });
  });
}

const muster = (...args) => local(["storage", ...args]);

async function fails(args, code, message) {
  const outcome = await muster(...args);
  assertStringIncludes(outcome.stderr.text, message);
  assertEquals(outcome.code, code);
}

test("list and check tell what is stored, and change nothing", () =>
  withData(async ({ data, storage, writer }) => {
    const before = await revisions(storage);
    assertEquals((await muster("list", data)).stdout.lines, [
      "KIND    NAME   CLUSTER  RECORDS  BYTES",
      "actors  cart   shop     1        47",
      "map     carts  shop     4        285",
    ]);
    const { code, stdout } = await muster("check", data, "--json");
    assertEquals([code, stdout.values], [0, [{ records: 5, faults: [], torn: [] }]]);
    assertEquals(await revisions(storage), before);
    await writer.append(bytes("C"), bytes("c"));
  }));

test("check names every fault, a torn last write is none, and damage is not exported", () =>
  withData(async ({ data, file, storage }) => {
    await tamper(storage, `${PREFIX}log-1-1`, (value) => value.subarray(0, 30));
    const torn = await muster("check", data, "--json");
    assertEquals([torn.code, torn.stdout.values[0].torn], [0, [`${PREFIX}log-1-1`]]);
    await tamper(storage, `${PREFIX}snapshot-1-1-0`, () => undefined);
    await tamper(storage, `${PREFIX}log-1-0`, (value) => value.fill(7, 40, 41));
    const { code, stdout } = await muster("check", data);
    assertEquals([code, ...stdout.lines], [
      1,
      `The stored record "${PREFIX}snapshot-1-1-0" is missing`,
      `The stored record "${PREFIX}log-1-0" is damaged: its checksum is wrong`,
      "Read 2 records, and found 2 faults",
    ]);
    assertStringIncludes((await muster("list", data)).stdout.text, "damaged");
    await fails(["export", data, file], 1, "Nothing was exported");
    assert(!existsSync(file));
    assertEquals((await muster("export", data, file, "--prefix", "actors/")).code, 0);
  }));

test("an import restores an export, under another cluster's name if asked, but not the storage's id", () =>
  withData(async ({ data, copy, file }) => {
    assertEquals((await muster("export", data, file)).stdout.lines, [`Exported 5 records to ${file}`]);
    assertEquals(statSync(file).mode & 0o077, 0);
    await fails(["export", data, file], 1, "it exists");
    assertEquals((await muster("import", copy, file, "--cluster", "staging")).code, 0);
    const storage = fileStorage(copy);
    assertEquals(await loaded(storage, { ...BLOCK, cluster: "staging" }), WORDS);
    assertEquals((await storage.read(ACTOR)).value, encodeRecord({ cluster: "staging", key: ACTOR }, bytes("state")));
    assertEquals(await storage.read("id"), undefined);
  }));

test("an import finishes one that broke off, and replaces nothing", () =>
  withData(async ({ data, copy, file, storage, writer }) => {
    await muster("export", data, file);
    await muster("import", copy, file);
    await tamper(fileStorage(copy), `${PREFIX}head`, () => undefined);
    assertEquals((await muster("import", copy, file)).code, 0);
    assertEquals(await loaded(fileStorage(copy)), WORDS);

    await tamper(storage, ACTOR, () => undefined);
    for (const change of [() => writer.append(bytes("C"), bytes("c")), () => writer.close()]) {
      await change();
      const before = await revisions(storage);
      await fails(["import", data, file], 1, "There is already");
      assertEquals(await revisions(storage), before);
    }
  }));

test("an export that is not whole is refused before anything is stored, and one that Windows saved is not", () =>
  withData(async ({ data, copy, file }) => {
    await muster("export", data, file);
    const whole = readFileSync(file, "utf8");
    const lines = whole.split("\n");
    const faults = [
      ["", "is empty"],
      ["{}", "not how an export starts"],
      [whole.replace('"format":1', '"format":2'), "upgrade Muster"],
      [lines.slice(0, -2).join("\n"), "cut short"],
      [whole.slice(0, -120), "cut short"],
      [lines.toSpliced(3, 1).join("\n"), "some were removed"],
      [whole.replace("zoë", "zoe"), "Line 2 of"],
      [whole.replace(/(record":".{40})./, "$1/"), "checksum is wrong"],
      [whole + whole, "one export at a time"],
    ];
    for (const [content, message] of faults) {
      writeFileSync(file, content);
      await fails(["import", copy, file], 1, message);
      assert(!existsSync(copy));
    }
    const windows = `\ufeff${whole.normalize("NFD").replaceAll("\n", "\r\n")}\r\n`;
    for (const content of [windows, Buffer.from(windows, "utf16le"), Buffer.from(windows, "utf16le").swap16()]) {
      writeFileSync(file, content);
      assertEquals((await muster("import", copy, file)).stderr.text, "");
    }
    assertEquals(await loaded(fileStorage(copy)), WORDS);
  }));

test("an export that a running writer overtakes starts that block again", () =>
  inFolder(async (folder) => {
    const storage = memoryStorage();
    let writer = await fill(storage);
    const overtaken = {
      ...storage,
      async read(key) {
        if (key.endsWith("log-1-1") && writer) {
          await writer.replace(bytes("T"), []);
          await writer.cleanUp();
          writer = undefined;
        }
        return storage.read(key);
      },
    };
    const [file, copy] = [join(folder, "backup"), join(folder, "copy")];
    const handle = await open(file, "w");
    const archive = new ArchiveWriter(handle);
    await archive.begin();
    await survey(overtaken, "", archive);
    await archive.end().finally(() => handle.close());
    assertEquals((await muster("import", copy, file)).stdout.lines, [`Imported 2 records from ${file}`]);
    assertEquals(await loaded(fileStorage(copy)), ["snapshot:T"]);
  }));

test("a storage that is empty, or is no storage, is said to be so", () =>
  withData(async ({ data, copy, file }) => {
    await fails(["check", copy], 3, "Nothing is stored");
    await fails(["import", copy, file], 1, "Cannot read");
    await muster("export", data, file);
    await fails(["import", file, copy], 2, "name the storage first");
    await fails(["list", "mysql://user:hunter2@db/app"], 2, "a folder or a postgres:// URL");
    await fails(["list", data, "--table", "t"], 2, "--table goes with");
  }));

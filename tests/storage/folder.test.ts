import { test } from "node:test";
import { assert, assertEquals, assertMatch, assertRejects } from "@std/assert";
import { cpSync, existsSync, mkdirSync, readdirSync, renameSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { fileStorage } from "../../entries/storage.ts";
import { MusterError } from "../../src/base/errors.ts";
import { inFolder } from "../cli/shell.ts";
import { bytes, text } from "./logs.ts";

const NEXT = "e".repeat(32);

/** A folder in which the key "a" holds "old". */
function withKey(work) {
  return inFolder(async (root) => {
    const storage = fileStorage(root);
    const old = await storage.write("a", bytes("old"), undefined);
    const directory = join(root, "_", "_a");
    await work({ root, storage, old, directory, file: (name) => join(directory, name) });
  });
}

test("no key leads out of the folder, or has a name that another disk would confuse or refuse", () =>
  inFolder(async (outer) => {
    const root = join(outer, "data");
    const storage = fileStorage(pathToFileURL(root));
    const keys = ["..", "../x", "../../x", join(outer, "x"), "..\\x", ".", "a", "A", "É", "é", "nul", "staging/x", "/"];
    keys.push("x/".repeat(1000), "é".repeat(1000), `\ufeff${"y".repeat(300)}`);
    for (const key of keys) await storage.write(key, bytes(key), undefined);
    for (const key of keys) assertEquals((await storage.read(key)).value, bytes(key));
    assertEquals((await storage.list("")).map(({ key }) => key).sort(), keys.sort());
    assertEquals(readdirSync(outer), ["data"]);
    assertEquals(statSync(root).mode & 0o077, 0);
    for (const path of readdirSync(root, { recursive: true })) {
      assertMatch(path, /^(staging|_[a-z0-9_%+~-]{0,160}(\/_[a-z0-9_%+~-]{0,160}(\/[0-9a-f]{32}\.value)?)?)$/);
    }
  }));

test("a revision from elsewhere names no file", () =>
  withKey(async ({ root, storage }) => {
    writeFileSync(join(root, "mine.value"), "");
    assertEquals(await storage.delete("a", "../../mine"), false);
    assertEquals(await storage.write("a", bytes("new"), "../../mine"), undefined);
    assert(existsSync(join(root, "mine.value")));
  }));

test("reading makes no folder, and a file in the folder's place is an error", () =>
  inFolder(async (outer) => {
    const root = join(outer, "data");
    const storage = fileStorage(root);
    assertEquals([await storage.read("a"), await storage.list(""), readdirSync(outer)], [undefined, [], []]);
    writeFileSync(root, "");
    for (
      const call of [() => storage.read("a"), () => storage.list(""), () => storage.write("a", bytes(""), undefined)]
    ) {
      assertEquals((await assertRejects(call, MusterError, root)).code, "storage-failed");
    }
  }));

test("a replacement that stopped before it won has no effect, and is swept once it cannot win", () =>
  withKey(async ({ storage, old, directory, file }) => {
    writeFileSync(file(`${NEXT}.${old}.next`), "new");
    assertEquals(text((await storage.read("a")).value), "old");
    assert(existsSync(file(`${NEXT}.${old}.next`)), "its writer may only have stalled");
    const revision = await storage.write("a", bytes("other"), old);
    assertEquals(text((await storage.read("a")).value), "other");
    assertEquals(readdirSync(directory), [`${revision}.value`]);
  }));

test("a replacement that stopped after it won is finished by whoever comes next", async () => {
  for (const rest of [`${NEXT}.OLD.next`, `${NEXT}.value`]) {
    await withKey(async ({ storage, old, directory, file }) => {
      writeFileSync(file(rest.replace("OLD", old)), "new");
      renameSync(file(`${old}.value`), file(`${NEXT}.${old}.won`));
      assertEquals(await storage.write("a", bytes("late"), old), undefined);
      assertEquals(await storage.write("a", bytes("first"), undefined), undefined);
      assertEquals(await storage.read("a"), { value: bytes("new"), revision: NEXT });
      assertEquals(readdirSync(directory), [`${NEXT}.value`]);
    });
  }
});

test("what a dead process left of a deleted key is no key, and does not keep it from being made", () =>
  withKey(async ({ storage, old, file }) => {
    renameSync(file(`${old}.value`), file(`${NEXT}.${old}.next`));
    const revision = await storage.write("a", bytes("again"), undefined);
    assertEquals(await storage.list(""), [{ key: "a", revision }]);
  }));

test("what was staged long ago is swept, and nothing else", () =>
  withKey(async ({ root }) => {
    const names = [`1-${NEXT}`, `${Date.now()}-${NEXT}`, "mine"];
    for (const name of names) mkdirSync(join(root, "staging", name));
    await fileStorage(root).write("b", bytes(""), undefined);
    assertEquals(readdirSync(join(root, "staging")).sort(), names.slice(1));
  }));

test("a backup that was copied over the folder is an error, and so is a value that was renamed", () =>
  withKey(async ({ root, storage, old, directory, file }) => {
    cpSync(directory, join(root, "backup"), { recursive: true });
    const revision = await storage.write("a", bytes("new"), old);
    cpSync(join(root, "backup"), directory, { recursive: true });
    assertEquals((await assertRejects(() => storage.read("a"), MusterError, "several values")).code, "storage-invalid");
    for (const name of [old, revision]) renameSync(file(`${name}.value`), file(`${name}.bak`));
    await assertRejects(() => storage.write("a", bytes(""), undefined), MusterError, "in place of a value");
  }));

test("files that other programs leave about are no keys", () =>
  withKey(async ({ root, storage, old, file }) => {
    for (const path of [join(root, "README"), join(root, "_", ".DS_Store"), file(".DS_Store")]) writeFileSync(path, "");
    mkdirSync(join(root, "lost+found"));
    assertEquals(await storage.list(""), [{ key: "a", revision: old }]);
    assert(await storage.delete("a", old));
    assert(await storage.write("a", bytes(""), undefined));
  }));

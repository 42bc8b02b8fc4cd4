import { mkdtempSync, readdirSync, rmSync, utimesSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { assertEquals, assertRejects } from "@std/assert";
import { runtimeAdapter } from "../../adapters/detect.ts";
import { Channel } from "../../mod.ts";
import { directory } from "../../src/discovery/directory.ts";
import { MusterError } from "../../src/base/errors.ts";
import { clusterTagOf } from "../../src/wire/frame.ts";
import { until } from "../transport/station.ts";
import { contextOf } from "./context.ts";

const adapter = await runtimeAdapter();
const TAG = clusterTagOf("test");

async function inFolder(run: (folder: string) => Promise<void>) {
  const folder = mkdtempSync(join(tmpdir(), "muster-directory-"));
  await run(folder).finally(() => rmSync(folder, { recursive: true }));
}

const member = async (folder: string, address: string, cluster = "test") =>
  await directory(folder).start(contextOf(adapter, { address, cluster }));

test("members of one cluster find each other, and take their entries with them", () =>
  inFolder(async (parent) => {
    const folder = join(parent, "made/on/demand");
    const all = [await member(folder, "a:1"), await member(folder, "[::1]:2"), await member(folder, "c:3", "../other")];
    assertEquals(await Promise.all(all.map((search) => search.find())), [["[::1]:2"], ["a:1"], []]);
    for (const search of all) await search.stop?.();
    assertEquals(readdirSync(folder), []);
  }));

test("channels on free ports meet through a folder alone", () =>
  inFolder(async (folder) => {
    const channels = [1, 2, 3].map(() => new Channel({ bind: "127.0.0.1:0", discovery: directory(folder) }));
    try {
      for (const channel of channels) await channel.connect("test");
      await until(() => channels.every(({ view }) => view.members.length === 3));
    } finally {
      await Promise.all(channels.map((channel) => channel.close()));
    }
    assertEquals(readdirSync(folder), []);
  }));

test("stale entries and drafts are removed, and nothing else is", () =>
  inFolder(async (folder) => {
    const kept = ["notes.txt", `${clusterTagOf("other")}-01.member`];
    for (const name of [...kept, `${TAG}-01.member`, `${TAG}-02.member.abc.tmp`]) {
      writeFileSync(join(folder, name), "dead:1");
      utimesSync(join(folder, name), 1, 1);
    }
    const search = await member(folder, "a:1");
    assertEquals(await search.find(), []);
    await search.stop?.();
    assertEquals(readdirSync(folder).sort(), kept.sort());
  }));

test("an entry that is not an address is passed over, and a member's own is put back", () =>
  inFolder(async (folder) => {
    const a = await member(folder, "a:1");
    rmSync(folder, { recursive: true });
    await a.find();
    writeFileSync(join(folder, `${TAG}-01.member`), "not an address");
    writeFileSync(join(folder, `${TAG}-02.member`), "x".repeat(100_000));
    assertEquals(await (await member(folder, "b:2")).find(), ["a:1"]);
  }));

test("a folder that cannot be written is named", () =>
  inFolder(async (folder) => {
    const file = join(folder, "file");
    writeFileSync(file, "");
    assertEquals((await assertRejects(() => member(file, "a:1"), MusterError, file)).code, "discovery-failed");
  }));

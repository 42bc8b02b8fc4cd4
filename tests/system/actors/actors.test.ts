import { test } from "node:test";
import { assert, assertEquals, assertMatch } from "@std/assert";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { EdgeClient } from "../../../src/bridge/edge_mod.ts";
import { RUNTIMES } from "../../support/runtimes.ts";
import { launcher } from "../blocks/launcher.ts";
import type { Terminal } from "../terminal.ts";

const example = (name: string) => new URL(`../../../examples/${name}/main.ts`, import.meta.url);
const answer = async (member: Terminal, command: string, word: string) =>
  JSON.parse((await member.type(command).sees(new RegExp(`^${word} (.*)`)))[1]);

test("1,000 keys stay exact while every host is replaced, and a killed host's keys alone start again", async (t) => {
  const start = launcher(t, new URL("member.ts", import.meta.url));
  const caller = await start("bun", "caller");
  const [old, hosts]: Terminal[][] = [[], []];
  for (const runtime of RUNTIMES) old.push(await start(runtime, `old-${runtime}`));
  await caller.type("load").sees(/^Loaded/);
  for (const [index, runtime] of (["node", "deno", "bun"] as const).entries()) {
    hosts.push(await start(runtime, `new-${runtime}`));
    assertEquals(await old[index].endInput(), 0);
  }
  const { made, found } = await answer(caller, "rest", "Counts");
  assertEquals(found.map(({ total }) => total), made);
  assert(found.every(({ at }) => at.startsWith("new-")));

  for (const host of hosts) await host.type("share 3").sees(/^Has its share/);
  const before = await answer(caller, "add 5", "Added");
  await hosts[1].kill();
  await caller.type("see 3").sees(/^Sees them/);
  const after = await answer(caller, "add 1", "Added");
  assertEquals(after.map(({ total }) => total), before.map(({ at }) => at === "new-deno" ? 1 : 6));
  assert(before.every(({ at, token }, i) => at === "new-deno" ? after[i].token > token : after[i].at === at));
  assertEquals(new Set(before.map(({ at }) => at)).size, 3);
  assertEquals([caller, ...old, ...hosts].flatMap(({ lines }) => lines.filter((line) => line.startsWith("Error"))), []);
  t.diagnostic(`${made.reduce((sum, count) => sum + count)} calls`);
});

test("the game room example keeps a room through the end of its members, and answers an edge client", async (t) => {
  const start = launcher(t, example("game_room"), { flags: { deno: ["--allow-env"] } });
  const first = await start("bun");
  await first.type("attic ann 0").sees(/^Try 1: higher/);
  const second = await start("deno");
  const [, url] = await second.sees(/^Clients at (\S+)/);
  await second.type("attic bob 101").sees(/^Try 2: lower/);
  assertEquals(await first.endInput(), 0);
  const client = new EdgeClient({ urls: [url] });
  assertMatch(await client.call("guess", { room: "attic", player: "cy", number: 0 }), /^Try 3: higher/);
});

test("the cron example misses no slot when its only member is killed", async (t) => {
  const CRON_DATA = mkdtempSync(join(tmpdir(), "muster-cron-"));
  const flags = { deno: ["--allow-env", "--allow-read", "--allow-write"] };
  const start = launcher(t, example("cron"), { flags, env: { CRON_DATA } });
  const slotsOf = ({ lines }: Terminal) =>
    lines.flatMap((line) => /^Slot (\d+)/.exec(line)?.slice(1).map(Number) ?? []);
  const first = await start("bun");
  await first.sees(/^Slot/);
  await first.kill();
  const second = await start("deno");
  const now = Math.ceil(Date.now() / 1000);
  await second.sees(new RegExp(`^Slot ${now} `));
  assertEquals(await second.kill("SIGINT"), 0);
  rmSync(CRON_DATA, { recursive: true });
  const slots = [...new Set([...slotsOf(first), ...slotsOf(second)])];
  assertEquals(slots, slots.map((_, index) => slots[0] + index));
});

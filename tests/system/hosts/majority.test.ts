/** Real members on separate hosts, under `quorum: "majority"`. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { RUNTIMES } from "../../support/runtimes.ts";
import { append, read } from "../release/journal.ts";
import { checkBlocks } from "./block_checks.ts";
import { groupFor, SECRET as secret, WAIT_MS } from "./group.ts";
import { type Host, lanFor, skipWithoutLan } from "./lan.ts";
import type { MemberProcess } from "./member_process.ts";

const PAUSE_MS = 200;
/** Two minutes' worth. */
const ROUNDS = 600;

test("a group goes from 3 to 9 to 2 under writes, and one side of a split writes at each size", {
  skip: skipWithoutLan(),
}, async (t) => {
  const folder = mkdtempSync(join(tmpdir(), "muster-majority-"));
  const journal = join(folder, "journal");
  writeFileSync(journal, "");
  const timeouts = { suspect: 3000, discover: 500 };
  const group = groupFor(t, { secret, quorum: "majority", timeouts, blocks: { journal, leaseMs: 4000 } });
  const hosts = await lanFor(t).hosts(9);
  t.after(() => rmSync(folder, { recursive: true }));
  const flags = { deno: [`--allow-write=${journal}`] };
  const hostOf = new Map<MemberProcess, Host>();

  async function grow(more: readonly Host[]): Promise<void> {
    const seeds = hosts.slice(0, 3).map(({ ip }) => `${ip}:7800`);
    const newcomers: Promise<MemberProcess>[] = [];
    for (const [index, host] of more.entries()) {
      const setup = { name: `m${hosts.indexOf(host)}`, bind: `${host.ip}:7800`, seeds };
      newcomers.push(group.spawn(RUNTIMES[index % RUNTIMES.length], setup, { prefix: host.prefix, flags }));
    }
    await Promise.all((await Promise.all(newcomers)).map(async (member, index) => {
      hostOf.set(member, more[index]);
      await member.ask("connect");
      await member.ask("useBlocks", ROUNDS, PAUSE_MS);
      await member.ask("load", { count: ROUNDS, pauseMs: PAUSE_MS, delivery: "total" });
    }));
    await group.agree();
  }

  /** Waits until each of `writers` has made a new write, and each of `refused` has been refused one. */
  async function outcomes(writers: readonly MemberProcess[], refused: readonly MemberProcess[] = []): Promise<void> {
    const from = read(journal).length;
    await group.until("the writers have written, and the others have been refused", () => {
      const entries = read(journal).slice(from);
      const ends = ({ name }: MemberProcess, outcome: string) => {
        const own = entries.filter(({ who }) => who === name);
        const calls = own.flatMap(({ what, n }) => what === "call" ? n : []);
        return own.some(({ what, code, n }) => (code ?? what) === outcome && calls.includes(n));
      };
      assertEquals(refused.filter((member) => ends(member, "return")).map(({ name }) => name), []);
      return writers.every((member) => ends(member, "return")) && refused.every((member) => ends(member, "no-quorum"));
    });
  }

  /** A newcomer can write a moment before the cut that gives it a vote. */
  async function allVote(): Promise<void> {
    const deadline = performance.now() + WAIT_MS;
    for (const member of group.running) {
      while (`${(await member.ask("stats")).voters}` !== `${member.view!.members}`) {
        assert(performance.now() < deadline, `The voters at ${member.name} are not the members of its view\n${group}`);
      }
    }
  }

  /** Cuts off this many members: the oldest, or of two the younger. */
  async function split(count: number): Promise<void> {
    await outcomes(group.running);
    await allVote();
    const byAge = group.running[0].view!.members.map((id) => group.running.find((member) => member.id === id)!);
    if (byAge.length === 2) byAge.reverse();
    const sides = [byAge.slice(count), byAge.slice(0, count)];
    const hostsOf = sides.map((side) => side.map((member) => hostOf.get(member)!));
    for (const [index, side] of hostsOf.entries()) for (const host of side) host.ignore(hostsOf[1 - index]);
    await group.agree(...sides);
    assertEquals(sides.map(([{ view }]) => view!.primary), [true, false]);
    await outcomes(sides[0], sides[1]);
    for (const host of hostsOf.flat()) host.heal();
    await group.agree();
    await outcomes(group.running);
  }

  await grow(hosts.slice(0, 3));
  await split(1);
  await grow(hosts.slice(3));
  await split(4);
  await Promise.all(group.running.slice(0, 7).map((member) => member.close()));
  await group.agree();
  await split(1);

  await group.check();
  for (const member of group.running) {
    const { values } = await member.ask("copies");
    for (const [key, result] of Object.entries(values)) append(journal, { what: "read", call: { key }, result });
  }
  await group.close();
  const entries = read(journal);
  assertEquals(checkBlocks(entries), []);
  const resolved = entries.filter(({ what }) => what === "return").length;
  assert(entries.some(({ what }) => what === "held") && entries.some(({ what }) => what === "read"));
  t.diagnostic(`${resolved} writes resolved`);
});

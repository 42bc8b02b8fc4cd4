/**
 * The site "lon" goes from the release to today's source and back, one member at a time and under writes. It is bridged
 * to "nyc", which stays on the release, and to "sfo", which runs today's source.
 */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import { isDeepStrictEqual } from "node:util";
import { checkLinearizable } from "../../../src/testing/mod.ts";
import { releaseRoot } from "../../support/release.ts";
import { ROOT, spawnFile } from "../../support/runtimes.ts";
import { Terminal } from "../terminal.ts";
import { read } from "./journal.ts";

/** The members of "lon" in the order in which they start. From the fourth on, each replaces the oldest. */
const MEMBERS = [
  "old-deno-1",
  "old-bun-2",
  "old-node-3",
  "new-bun-4",
  "new-node-5",
  "new-deno-6",
  "old-node-7",
  "old-deno-8",
  "old-bun-9",
];
/** These are killed while they hold the lock, each with one survivor of either release. The others close. */
const KILLED = ["old-bun-2", "new-node-5"];
/** It only bounds a failure. */
const WAIT_MS = 60_000;

class Deployment {
  #journal;

  constructor(t) {
    const folder = mkdtempSync(join(tmpdir(), "muster-rolling-"));
    this.#journal = join(folder, "journal");
    this.members = [];
    writeFileSync(this.#journal, "");
    t.after(async () => {
      await Promise.all(this.members.map((member) => member.kill()));
      rmSync(folder, { recursive: true });
    });
  }

  /** Starts a process, which loads its source and waits to be told to connect. */
  launch(name, site, quorum?) {
    const [age, runtime] = name.split("-");
    const root = pathToFileURL(resolve(age === "old" ? releaseRoot() : ROOT)).href;
    const setup = JSON.stringify({ name, site, root, quorum, journal: this.#journal });
    const flags = { deno: ["--allow-read", `--allow-write=${this.#journal}`] };
    const member = new Terminal(name, spawnFile(runtime, new URL("member.ts", import.meta.url), [setup], { flags }));
    this.members.push(member);
    return member;
  }

  /** The journal so far. No member may have seen an error, since "lon" never lacks a quorum or a gateway. */
  entries() {
    const entries = read(this.#journal);
    assertEquals(entries.filter(({ what }) => what === "fault").slice(0, 5), []);
    return entries;
  }

  /** Waits until `lacking` names nothing. */
  async until(lacking) {
    for (const deadline = Date.now() + WAIT_MS;; await sleep(50)) {
      const lacks = await lacking(this.entries());
      if (lacks.length === 0) return;
      assert(Date.now() < deadline, `Waited in vain for ${lacks.join(", ")}`);
    }
  }

  inOneView(group) {
    const names = group.map(({ name }) => name);
    return this.until(async () =>
      (await askAll(group, "status")).flatMap(({ view }, i) =>
        isDeepStrictEqual(view, names) ? [] : `${names[i]} to see ${names} and not ${view}`
      )
    );
  }

  /** Waits until the oldest of `group` leads, each has done more of everything, and messages have crossed both ways. */
  async progress(group, remotes) {
    const since = this.entries().length;
    await this.until((entries) => [
      ...entries.some(({ who, what }) => who === group[0].name && what === "term") ? [] : [`${group[0].name} to lead`],
      ...group.flatMap(({ name }) => {
        const own = entries.slice(since).filter(({ who }) => who === name);
        return ["counter", "register", "set", "append", "exit"]
          .filter((deed) => own.filter(({ what, key }) => (what === "return" ? key : what) === deed).length < 5)
          .map((deed) => `"${deed}" at ${name}`);
      }),
    ]);
    for (const [receivers, senders] of [[group, remotes], [remotes, group]]) {
      const before = await askAll(receivers, "status");
      await this.received(receivers, senders, (name, i) => (before[i].received[name] ?? 0) + 5);
    }
  }

  received(receivers, senders, wanted) {
    return this.until(async () =>
      (await askAll(receivers, "status")).flatMap(({ received }, i) =>
        senders.filter(({ name }) => !(received[name] >= wanted(name, i)))
          .map(({ name }) => `${receivers[i].name} to have ${wanted(name, i)} of ${name} and not ${received[name]}`)
      )
    );
  }
}

async function ask(member, command, argument?) {
  return JSON.parse((await member.type(JSON.stringify([command, argument])).sees(/^= (.*)/))[1]);
}

const askAll = (members, command) => Promise.all(members.map((member) => ask(member, command)));

/** The calls on the counter and the register. One that a killed member left open has no end. */
function operationsOf(entries) {
  const open = new Map();
  return entries.flatMap(({ who, what, time, call, key, result }) => {
    if (what === "return") Object.assign(open.get(`${who} ${key}`), { end: time, result });
    if (what !== "call") return [];
    const operation = { ...call, caller: who, start: time };
    open.set(`${who} ${call.key}`, operation);
    return [operation];
  });
}

function assertRising(entries, what) {
  const falls = entries.filter(({ token }, i) => i > 0 && !(token > entries[i - 1].token));
  assertEquals(falls, [], `The tokens of the ${what} do not rise`);
}

test("a rolling upgrade from the release, and a rollback, lose nothing", async (t) => {
  const deployment = new Deployment(t);
  const remotes = [deployment.launch("old-bun-nyc", "nyc"), deployment.launch("new-bun-sfo", "sfo")];
  const group = MEMBERS.slice(0, 3).map((name) => deployment.launch(name, "lon", 2));
  const sites = {};
  for (const remote of remotes) {
    sites[remote.name.slice(-3)] = { urls: [(await ask(remote, "connect", { known: [], sites: { lon: {} } })).url] };
  }
  const addresses = new Map();
  const connect = async (member) => {
    const known = group.flatMap((other) => addresses.get(other) ?? []);
    addresses.set(member, (await ask(member, "connect", { known, sites })).address);
  };
  for (const member of group) await connect(member);
  await deployment.inOneView(group);
  await askAll([...group, ...remotes], "work");

  const sent = new Map();
  for (const name of MEMBERS.slice(3)) {
    const successor = deployment.launch(name, "lon", 2);
    await deployment.progress(group, remotes);
    const oldest = group.shift();
    if (KILLED.includes(oldest.name)) {
      oldest.type('["doom"]');
      await deployment.inOneView(group);
      assertEquals(await oldest.exited, "SIGKILL");
    } else {
      sent.set(oldest.name, await ask(oldest, "rest"));
      await ask(oldest, "close");
      assertEquals(await oldest.endInput(), 0);
    }
    await connect(successor);
    group.push(successor);
    await deployment.inOneView(group);
    await ask(successor, "work");
  }
  await deployment.progress(group, remotes);

  for (const member of [...group, ...remotes]) sent.set(member.name, await ask(member, "rest"));
  const finished = deployment.members.filter(({ name }) => sent.has(name));
  await deployment.received(group, finished, (name) => sent.get(name));
  await deployment.received(remotes, finished.filter((it) => !remotes.includes(it)), (name) => sent.get(name));
  const counts = (await askAll([...group, ...remotes], "status")).map(({ received }) => received);
  for (const name of MEMBERS) {
    assertEquals(counts.map((it) => it[name]), counts.map(() => sent.get(name) ?? counts[0][name]), name);
  }

  await askAll(group, "catchUp");
  const [copy, ...others] = await askAll(group, "copies");
  for (const other of others) assertEquals(other, copy);
  assertEquals([copy.presence, copy.leader], [group.map(({ name }) => name).sort(), group[0].name]);

  const entries = deployment.entries();
  const all = (...kinds) => entries.filter(({ what }) => kinds.includes(what));
  assertEquals(all("set").filter(({ key }) => copy.map[key]?.by !== key.split("/")[0]), [], "Lost from the map");
  const lines = new Set(copy.ledger);
  assertEquals(all("append").filter(({ line }) => !lines.has(line)), [], "Lost from the user's state");
  assertEquals(lines.size, copy.ledger.length, "Applied twice to the user's state");

  const end = entries.length;
  const lastReads = ["counter", "register"].map((key) => ({ key, kind: "read", result: copy[key], start: end, end }));
  assertEquals(checkLinearizable([...operationsOf(entries), ...lastReads]), { verdict: "linearizable" });

  const holds = all("enter", "exit");
  assertEquals(
    holds.filter(({ what, who }, i) => what === "exit" && holds[i - 1].who !== who),
    [],
    "The lock was shared",
  );
  assertRising(all("enter"), "lock");
  assertRising(all("term").filter(({ site }) => site === "lon"), "leader");
  t.diagnostic(
    `${copy.counter} additions, ${all("set").length} entries, ${lines.size} lines, ${all("enter").length} grants, ` +
      `${[...sent.values()].reduce((sum, count) => sum + count)} messages`,
  );
});

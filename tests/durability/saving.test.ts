import { test } from "node:test";
import { readFileSync } from "node:fs";
import { join as joinPath, posix } from "node:path";
import { assert, assertEquals, assertRejects, assertThrows } from "@std/assert";
import { z } from "zod";
import { Counter, ReplicatedMap } from "../../src/blocks/mod.ts";
import { TOMBSTONES } from "../../src/blocks/map/tombstones.ts";
import { memoryStorage } from "../../src/storage/memory.ts";
import { SimulatedStorage } from "../../src/testing/mod.ts";
import { failure, join } from "../channel/group.ts";
import { ROOT } from "../support/runtimes.ts";
import { contentsOf, stage } from "./stage.ts";

for (const quorum of [undefined, 2, "majority"] as const) {
  test(`quorum ${quorum}: what any member has saved is there after all have crashed, time after time`, async () => {
    const { start, write, save, crash } = stage({ quorum });
    let marks = "";
    for (const index of [0, 1, 2]) {
      const members = await start("abc");
      for (const member of members) assertEquals(contentsOf(member), [marks, index, marks]);
      await write(members[index], `${index}`);
      await save(members[index]);
      marks += index;
      crash(...members);
      assertEquals(members.flatMap(({ errors, discards }) => [...errors, ...discards]), []);
    }
  });

  test(`quorum ${quorum}: a write is stored within a second without being asked for, and then all rests`, async () => {
    const { sim, storage, start, write, restart } = stage({ quorum });
    const members = await start("abc");
    await write(members[2], "x");
    await sim.advance(1000);
    const revisions = async () => (await sim.run(storage.list(""))).map(({ revision }) => revision).sort();
    const before = await revisions();
    await sim.advance(5000);
    assertEquals(await revisions(), before);
    assertEquals(await restart(...members), ["x", 1, "x"]);
  });

  for (const manner of ["at once", "in turn"]) {
    test(`quorum ${quorum}: members that close ${manner} save their last writes`, async () => {
      const { sim, start, write, restart } = stage({ quorum }, { saveWithin: 600_000 });
      const members = await start("abc");
      await write(members[2], "x");
      members[0].channel.send("push", "y");
      members[0].map.set("y", 1);
      if (manner === "at once") await sim.run(Promise.all(members.map(({ channel }) => channel.close())));
      else for (const { channel } of members) await sim.run(channel.close());
      assertEquals(members.flatMap(({ errors }) => errors), []);
      assertEquals(await restart(), ["xy", 1, "xy"]);
    });
  }
}

test("a member that is left without a quorum still saves a write that a quorum has confirmed to it", async () => {
  const { sim, start, write, crash, meet, restart } = stage({ quorum: 2 }, { saveWithin: 600_000 });
  const [a, b] = await start("ab");
  await write(b, "x");
  crash(a);
  await meet(b);
  await sim.run(b.channel.close());
  assertEquals(await restart(), ["x", 1, "x"]);
});

test("saved covers a send that has only been queued, and no handler or iterator sees its fence", async () => {
  const { sim, start, restart } = stage();
  const [a, b] = await start("ab");
  const seen = [];
  a.channel.watch("invalid", (error) => seen.push(error));
  (async () => {
    for await (const event of a.channel.events()) seen.push(event.message?.type);
  })();
  await sim.run(b.channel.send("push", "x").then(() => b.channel.saved()));
  assertEquals(seen, ["push"]);
  assertEquals(await restart(a, b), ["", 0, "x"]);
});

test("deletions, a clear and owned entries are as they should be after a restart", async () => {
  const { sim, start, crash } = stage();
  const first = await start("a");
  const [{ map }] = first;
  for (
    const step of [
      () => map.set("cleared", 1),
      () => map.clear(),
      () => map.set("deleted", 1),
      () => map.set("kept", 1),
      () => map.set("owned", 1),
      () => map.delete("deleted"),
      () => map.set("owned", 2, { owned: true }),
      () => map.set("kept", 2),
    ]
  ) {
    await sim.run(step().then(() => map.saved()));
  }
  crash(...first);
  assertEquals([...(await start("b"))[0].map], [["kept", 2]]);
});

test("a deletion is stored though the map has forgotten it by then", async () => {
  const { sim, start, restart } = stage();
  const [a] = await start("a");
  await sim.run(Promise.all([a.map.set("x", 1), a.map.set("y", 1)]).then(() => a.map.saved()));
  const absent = Array.from({ length: 64 }, (_, n) => `${n}`.padEnd(TOMBSTONES.keyUnits / 64));
  await sim.run(Promise.all(["x", ...absent].map((key) => a.map.delete(key))).then(() => a.map.saved()));
  assertEquals(await restart(a), ["y", 0, ""]);
});

test("the log is compacted, and each write costs what it changed and not the whole map", async () => {
  const { sim, storage, make, crash, start } = stage();
  let writtenBytes = 0;
  const counting = Object.assign(
    Object.fromEntries(["read", "delete", "list"].map((it) => [it, storage[it].bind(storage)])),
    {
      write: (key, value, revision) => (writtenBytes += value.length, storage.write(key, value, revision)),
    },
  );
  const a = make("a", { storage: counting });
  await join(sim, a.channel);
  await sim.run(Promise.all(Array.from({ length: 200 }, (_, i) => a.map.set(`${i}`, "x".repeat(1000)))));
  for (let i = 0; i < 400; i++) await sim.run(a.map.set(`${i % 200}`, `${i}`.repeat(300)).then(() => a.map.saved()));
  await sim.advance(1000);
  assert(writtenBytes < 2_000_000, `${writtenBytes} bytes were written`);
  assert((await sim.run(storage.list("blocks/map/"))).length < 250);
  crash(a);
  assertEquals(new Map((await start("b"))[0].map), new Map(a.map));
});

test("an entry's time runs on while no member does", async () => {
  const { sim, start, crash } = stage();
  const [a] = await start("a");
  await sim.run(Promise.all([a.map.set("short", 1, { ttl: 60_000 }), a.map.set("long", 1, { ttl: 600_000 })]));
  await sim.run(a.map.saved());
  const endsAt = sim.now + a.map.ttlOf("long");
  await sim.advance(30_000);
  crash(a);
  for (const stoppedMs of [70_000, 100_000]) {
    await sim.advance(stoppedMs);
    const [b] = await start("b");
    assertEquals([...b.map.keys()], ["long"]);
    assert(Math.abs(sim.now + b.map.ttlOf("long") - endsAt) < 50);
    await sim.run(b.channel.close());
  }
});

test("a block or a state that is made after connect is loaded, and is kept while nobody has it", async () => {
  const { sim, start, crash, write, save } = stage();
  const late = ({ channel, stored }) => {
    const made = { map: new ReplicatedMap(channel.scope("inner"), "map", stored), value: "" };
    channel.on("note", ({ data }) => made.value = data);
    channel.state("note", { get: () => made.value, set: (value) => made.value = value, ...stored });
    return made;
  };
  const [a] = await start("a");
  const first = late(a);
  await sim.run(Promise.all([first.map.set("k", 1), a.channel.fetchState("note")]));
  await sim.run(a.channel.send("note", "hello").then(() => Promise.all([first.map.saved(), a.channel.saved()])));
  crash(a);
  const [b] = await start("b");
  await write(b, "x");
  await save(b);
  crash(b);
  const [c] = await start("c");
  const second = late(c);
  await sim.run(second.map.ready());
  assertEquals([...second.map], [["k", 1]]);
  await sim.until(() => second.value === "hello");
  assertEquals([contentsOf(c), c.errors, c.discards], [["x", 1, "x"], [], []]);
});

test("a block that closes saves first, and another member takes over the writing", async () => {
  const { sim, start, restart } = stage({}, { saveWithin: 600_000 });
  const [a, b] = await start("ab");
  await sim.run(a.map.close());
  await sim.run(b.map.set("x", 1).then(() => b.map.saved()));
  await sim.run(b.map.set("y", 1).then(() => b.map.close()));
  assertEquals(await restart(a, b), ["xy", 0, ""]);
});

test("while the storage is down members come and go and write, up to a limit, and then all is saved", async () => {
  const { sim, storage, start, make, meet, write, save, restart } = stage({ quorum: 2 }, { maxUnsaved: 20_000 });
  const [a, b, c] = await start("abc");
  storage.down = true;
  await write(b, "x");
  const { message } = await failure(sim, b.map.saved({ timeout: 2000 }), "timeout");
  assert(message.includes("it is down"), message);
  assert(c.log.some((line) => line.includes(`the map "map" are not reaching`)));
  const d = make("d");
  await join(sim, d.channel);
  await sim.run(a.channel.close());
  await meet(b, c, d);
  await write(d, "y");
  await sim.advance(15_000);
  for (const { map } of [b, d]) assertEquals((await failure(sim, map.set("z", 1), "storage-failed")).delivered, "no");
  const saved = save(d);
  storage.down = false;
  await saved;
  await write(d, "z");
  await save(d);
  assert(c.log.some((line) => line.includes("reach its storage again")));
  assertEquals(await restart(b, c, d), ["xyz", 3, "xyz"]);
});

test("a member that stops while its writes cannot be saved says so", async () => {
  const { sim, storage, start } = stage();
  const [a] = await start("a");
  storage.full = true;
  await sim.run(a.map.set("x", 1).then(() => a.channel.close()));
  assertEquals(a.errors.map(({ code }) => code), ["timeout"]);
  assert(a.errors[0].message.includes("no space is left"));
});

test("no group starts over a storage that is down, damaged or another cluster's, and none writes to it", async () => {
  const { sim, storage, start, make, write, save, crash } = stage();
  const [a] = await start("a");
  await write(a, "x");
  await save(a);
  await sim.run(a.channel.close());
  storage.down = true;
  await failure(sim, make("b").channel.connect("test"), "storage-failed");
  storage.down = false;
  await failure(sim, make("c").channel.connect("other"), "storage-invalid");
  const keys = () => sim.run(storage.list("blocks/map/")).then((list) => list.sort((a, b) => a.key < b.key ? -1 : 1));
  for (const { key, revision } of await keys()) {
    const { value } = await sim.run(storage.read(key));
    value[value.length >> 1] ^= 1;
    if (!key.endsWith("head")) await sim.run(storage.write(key, value, revision));
  }
  const damaged = await keys();
  await failure(sim, make("d").channel.connect("test"), "storage-invalid");
  const [e] = await start("e", { storage: undefined }).then((members) => (members[0].map.close(), members));
  await sim.advance(100);
  const map = new ReplicatedMap(e.channel, "map", { storage });
  await failure(sim, map.ready(), "storage-invalid");
  await failure(sim, map.set("y", 1), "state-failed");
  await sim.advance(5000);
  assertEquals(await keys(), damaged);
  crash(e);
});

test("a writer notices that the storage has lost records: it saves all again, or says that it cannot", async () => {
  for (const lost of ["all", "the last", "an earlier one"]) {
    const { sim, storage, start, restart } = stage();
    const [a] = await start("a");
    const put = (key: string) => a.map.set(key, 1).then(() => a.map.saved());
    for (const key of "wxy") await sim.run(put(key));
    const records = (await sim.run(storage.list("blocks/map/"))).sort((p, q) => p.key < q.key ? -1 : 1);
    for (const { key, revision } of lost === "all" ? records : [records.at(lost === "the last" ? -1 : -2)]) {
      await sim.run(storage.delete(key, revision));
    }
    await sim.advance(11_000);
    if (lost === "an earlier one") await failure(sim, put("z"), "storage-invalid");
    else assertEquals(await sim.run(put("z")).then(() => restart(a)), ["wxyz", 0, ""]);
  }
});

test("a block whose storage was down when it was made loads once it is up", async () => {
  const { sim, storage, start, crash } = stage();
  const [a] = await start("a");
  const first = new Counter(a.channel, "late", a.stored);
  await sim.run(first.add(7).then(() => first.saved()));
  crash(a);
  const [b] = await start("b");
  storage.down = true;
  const second = new Counter(b.channel, "late", b.stored);
  await failure(sim, second.ready(), "storage-failed");
  storage.down = false;
  await sim.until(() => second.value === 7);
  assertEquals(await sim.run(second.add()), 8);
});

test("a stored value that the schema refuses fails connect, and stays stored", async () => {
  const { sim, storage, start, write, save, crash, restart } = stage();
  const [a] = await start("a");
  await write(a, "x");
  await save(a);
  crash(a);
  const channel = sim.channel();
  channel.state("list", { schema: z.number(), get: () => 0, set() {}, storage });
  await failure(sim, channel.connect("test"), "state-failed");
  assertEquals(await restart(), ["x", 1, "x"]);
});

test("members that name another storage, or none, are told", async () => {
  const { sim, start, make, meet, write } = stage();
  const [a] = await start("a");
  const [other, none] = [make("b", { storage: new SimulatedStorage(sim) }), make("c", { storage: undefined })];
  await join(sim, other.channel, none.channel);
  await meet(a, other, none);
  assertEquals(other.errors.map(({ code }) => code), Array(3).fill("storage-invalid"));
  assertEquals(none.log.filter((line) => line.includes("this one names none")).length, 3);
  await write(other, "x");
  await failure(sim, other.map.saved(), "storage-invalid");
  await assertRejects(() => none.map.saved(), TypeError);
});

test("a rolling deploy that adds a storage keeps what is in memory", async () => {
  const { sim, start, make, meet, write, restart } = stage({ quorum: 2 });
  const members = await start("abc", { storage: undefined });
  for (const mark of "xyz") {
    await write(members[0], mark);
    await sim.run(members.shift().channel.close());
    members.push(make(mark));
    await join(sim, members[2].channel);
    await meet(...members);
  }
  await sim.advance(1000);
  assertEquals(await restart(...members), ["xyz", 3, "xyz"]);
});

test("the first member that names the storage joins with what is stored, though the group began without it", async () => {
  const { sim, start, make, write, save, crash } = stage();
  const [a] = await start("a");
  await write(a, "x");
  await save(a);
  crash(a);
  const [plain] = await start("p", { storage: undefined });
  await sim.run(plain.map.set("y", 1));
  const b = make("b");
  await join(sim, b.channel);
  assertEquals(contentsOf(b), ["xy", 1, "x"]);
});

test("a state whose get fails is reported, and saved rejects", async () => {
  const { sim, storage } = stage();
  const [channel, errors] = [sim.channel(), []];
  channel.watch("error", ({ code }) => errors.push(code));
  channel.state("stream", { get: async function* () {}, set() {}, storage });
  await join(sim, channel);
  await failure(sim, channel.send("any", 1).then(() => channel.saved()), "state-failed");
  await sim.advance(5000);
  assertEquals(errors, ["state-failed"]);
});

test("saved says why a scope that no quorum has is not stored", async () => {
  const { sim, start } = stage({ quorum: 2 });
  const [a] = await start("ab");
  const scope = a.channel.scope("alone");
  scope.state("value", { get: () => 0, set() {}, ...a.stored });
  await sim.run(scope.send("any", 1));
  const { message } = await failure(sim, scope.saved({ timeout: 5000 }), "timeout");
  assert(message.includes("a quorum must have the scope"), message);
});

test("a program imports the code for saving only once it names a storage", () => {
  const files = new Set(["mod.ts", "src/blocks/mod.ts"]);
  for (const file of files) {
    const imports = readFileSync(joinPath(ROOT, file), "utf8").matchAll(
      /^(?:import|export) (?!type )[^;]*?"(\.[^"]+)";/gm,
    );
    for (const [, path] of imports) files.add(posix.join(posix.dirname(file), path));
  }
  assert(files.has("src/features/state/keeping.ts"));
  assertEquals([...files].filter((file) => /^src\/(storage|features\/durability)\//.test(file)), []);
});

test("misuse of the options is refused at once", async () => {
  const { sim, storage, start } = stage();
  const [{ channel, map }] = await start("a");
  const state = { get: () => 0, set() {} };
  assertThrows(() => new ReplicatedMap(channel, "m", { storage: "./data" }), TypeError, "storage");
  assertThrows(() => new Counter(channel, "c", { storage, saveWithin: 0 }), RangeError, "saveWithin");
  assertThrows(() => new Counter(channel, "c", { saveWithin: 10 }), TypeError, `need "storage"`);
  assertThrows(() => channel.state("other", { ...state, storage: memoryStorage() }), TypeError, "two storages");
  await assertRejects(() => map.saved({ timeout: -1 }), RangeError);
  await failure(sim, map.saved({ signal: AbortSignal.abort() }), "aborted");
});

import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { SimulatedStorage } from "../../src/testing/mod.ts";
import { valueOf, watch } from "../admin/watched.ts";
import { join } from "../channel/group.ts";
import { stage } from "./stage.ts";

test("every member's status and metrics show a storage that is slow, down for too long, or another", async () => {
  const { sim, storage, start, make } = stage({}, { maxUnsaved: 20_000 });
  const [a, b] = await start("ab");
  const { status, problems, metrics } = watch(b.channel);
  const figures = async () => {
    const text = await metrics();
    return ["stored_blocks", "storage_behind_blocks", "storage_refusing_blocks"].map((name) => valueOf(text, name));
  };
  assertEquals([await problems(), await figures()], [[], [3, 0, 0]]);
  storage.faults = { latency: [2000, 2000] };
  await sim.run(a.map.set("x", 1));
  await sim.advance(2000);
  assertEquals([await problems(), await figures()], [["storage-behind"], [3, 1, 0]]);
  [storage.down, storage.faults] = [true, {}];
  await sim.advance(25_000);
  assertEquals([await problems(), await figures()], [["storage-refusing"], [3, 1, 1]]);
  assert((await status()).problems[0].message.includes("it is down"));
  const seconds = valueOf(await metrics(), "storage_behind_seconds");
  assert(seconds >= 25 && seconds <= 27, `${seconds} s`);
  storage.down = false;
  await sim.run(b.map.saved());
  assertEquals([await problems(), await figures()], [[], [3, 0, 0]]);

  const other = make("c", { storage: new SimulatedStorage(sim) });
  const watched = watch(other.channel);
  await join(sim, other.channel);
  await sim.until(() => other.errors.length > 0);
  assert((await watched.problems()).includes("storage-mismatch"));
});

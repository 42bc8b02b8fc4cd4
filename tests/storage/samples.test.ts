import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { join } from "node:path";
import { fileStorage } from "../../entries/storage.ts";
import { SimulatedStorage, Simulator } from "../../src/testing/mod.ts";
import { inFolder, local } from "../cli/shell.ts";
import { ROOT } from "../support/runtimes.ts";
import { HOUR_MS, startMember } from "./samples/member.ts";

/** Starts a member on a copy of the folder, two hours after that was written. */
async function checkSample(path: string): Promise<void> {
  const sim = new Simulator();
  const [folder, storage] = [fileStorage(path), new SimulatedStorage(sim)];
  for (const { key } of await folder.list("")) {
    await sim.run(storage.write(key, (await folder.read(key)).value, undefined));
  }
  await sim.advance(2 * HOUR_MS);
  const { sessions, odd, visits, lock, settings } = await startMember(sim, storage);
  const { token, ...entries } = Object.fromEntries(sessions.entries());
  assertEquals(entries, { forever: { user: "ann", since: new Date(0), roles: ["admin"] }, "a day": 2, hits: 3 });
  assertEquals(Math.round(sessions.ttlOf("a day") / 60_000), 22 * 60);
  assertEquals([...odd.entries()], [["ключ", Uint8Array.of(0, 255)]]);
  assertEquals([visits.value, settings], [42, { theme: "dark", limit: 10n }]);
  assert(await sim.run(lock.run((lease) => lease.token)) > token);
  assertEquals(await sim.run(sessions.increment("hits", 1)), 4);
  await sim.run(sessions.saved());
}

for (const name of ["format-1"]) {
  const path = join(ROOT, "tests/storage/samples", name);

  test(`a group starts from the folder of the sample ${name}`, () => checkSample(path));

  test(`a group starts from the export of the sample ${name}`, () =>
    inFolder(async (folder) => {
      assertEquals((await local(["storage", "import", folder, `${path}.jsonl`])).stderr.text, "");
      await checkSample(folder);
    }));
}

/**
 * Writes the sample of today's format, as a folder and as an export: `npx bun tests/storage/samples/make.ts NAME`. A
 * sample that has been released is never written again.
 */
import { existsSync } from "node:fs";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { fileStorage } from "../../../entries/storage.ts";
import { SimulatedStorage, Simulator } from "../../../src/testing/mod.ts";
import { local } from "../../cli/shell.ts";
import { HOUR_MS, startMember } from "./member.ts";

const path = fileURLToPath(new URL(process.argv[2] ?? ".", import.meta.url));
if (existsSync(path)) throw new Error("Name a sample that does not exist yet");
const sim = new Simulator();
const storage = new SimulatedStorage(sim);

// The first writer takes a snapshot and stops cleanly, and the second crashes after it has added segments.
const first = await startMember(sim, storage);
await sim.run(async () => {
  await first.sessions.set("forever", { user: "ann", since: new Date(0), roles: ["admin"] });
  await first.sessions.set("deleted", 1);
  for (let saves = 0; !(await storage.list("")).some(({ key }) => key.includes("/snapshot-")); saves++) {
    await first.sessions.set("deleted", saves);
    await first.sessions.saved();
  }
  await first.odd.set("ключ", Uint8Array.of(0, 255));
  await first.visits.add(40);
  await first.lock.run(() => {});
  await first.channel.close();
});
const { channel, sessions, visits, lock } = await startMember(sim, storage);
await sim.run(async () => {
  const changes = [
    () => sessions.set("an hour", 1, { ttl: HOUR_MS }),
    () => sessions.set("a day", 2, { ttl: 24 * HOUR_MS }),
    () => sessions.delete("deleted"),
    () => sessions.increment("hits", 3),
    () => visits.add(2),
    () => lock.run(({ token }) => sessions.set("token", token)),
    () => channel.send("configure", { theme: "dark", limit: 10n }, { delivery: "total" }),
  ];
  for (const change of changes) {
    await change();
    await Promise.all([sessions.saved(), visits.saved(), channel.saved()]);
  }
});
await sim.advance(1000);
sim.crash(channel);

const folder = fileStorage(path);
for (const { key } of await sim.run(storage.list(""))) {
  await folder.write(key, (await sim.run(storage.read(key)))!.value, undefined);
}
const { stdout, stderr } = await local(["storage", "export", path, `${path}.jsonl`]);
console.log(stdout.text + stderr.text);

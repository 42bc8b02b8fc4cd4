/**
 * Three runtimes form a group and talk at full speed. The leader is killed. The survivors must agree on the messages,
 * keep what it wrote to a map, and have a new leader.
 */
import { createHash } from "node:crypto";
import { EventEmitter, once } from "node:events";
import process from "node:process";
import { createInterface } from "node:readline";
import { type Runtime, RUNTIMES, spawnFile } from "../../tests/support/runtimes.ts";

const LIMIT_MS = 25_000;

function start(runtime: Runtime, seeds: string[]) {
  const child = spawnFile(runtime, new URL("member.ts", import.meta.url), [runtime, ...seeds]);
  process.on("exit", () => child.kill("SIGKILL"));
  child.stderr.pipe(process.stderr);
  const reports = new EventEmitter();
  const views: string[] = [];
  createInterface(child.stdout).on("line", (line) => {
    for (const [kind, value] of Object.entries(JSON.parse(line))) reports.emit(kind, value);
  });
  reports.on("view", (view) => {
    views.push(view);
    console.log(`${runtime.padEnd(4)} sees view ${view}`);
  });
  reports.on(
    "leads",
    (token) => console.log(`${runtime.padEnd(4)} leads with token ${token}, and notes that in the map`),
  );
  // The survivors close one after the other, which is no part of the story.
  reports.once("shared", () => reports.removeAllListeners("view").removeAllListeners("leads"));
  const first = async <T>(kind: string): Promise<T> => (await once(reports, kind))[0];
  // Only what came before its own last view counts: a survivor that closes first makes one more for the other.
  const outcome = first<string[]>("delivered");
  const viewAtOutcome = new Promise<string>((resolve) => reports.once("delivered", () => resolve(views.at(-1)!)));
  const shared = first<{ leader: string; notes: Record<string, string> }>("shared");
  return { runtime, child, shared, address: first<string>("address"), busy: first("busy"), outcome, viewAtOutcome };
}

setTimeout(() => {
  console.error(`The demo did not finish within ${LIMIT_MS / 1000} s`);
  process.exit(1);
}, LIMIT_MS).unref();

const members: ReturnType<typeof start>[] = [];
const addresses: string[] = [];
for (const runtime of RUNTIMES) {
  members.push(start(runtime, addresses));
  addresses.push(await members.at(-1)!.address);
}

const [victim, ...survivors] = members;
await Promise.all(members.map(({ busy }) => busy));
console.log(`All three are sending at full speed. SIGKILL for ${victim.runtime}, the coordinator and leader.`);
victim.child.kill("SIGKILL");

await Promise.all(survivors.map(({ shared }) => shared));
const accounts = new Set<string>();
let outlived = true;
for (const { runtime, outcome, viewAtOutcome, shared } of survivors) {
  const delivered = await outcome;
  const bySender = RUNTIMES.map((name) => `${delivered.filter((it) => it.startsWith(name)).length} from ${name}`);
  const digest = createHash("sha256").update(delivered.join()).digest("hex").slice(0, 12);
  const messages = `${bySender.join(", ")} (order ${digest}), then view ${await viewAtOutcome}`;
  const { leader, notes } = await shared;
  const state = `the map ${JSON.stringify(notes)} and the leader ${leader}`;
  console.log(`${runtime.padEnd(4)} delivered ${messages}\n     and has ${state}`);
  accounts.add(messages + state);
  outlived &&= Object.values(notes).includes(victim.runtime) && survivors.some(({ runtime }) => runtime === leader);
}
const agree = accounts.size === 1;
console.log(
  agree ? "The survivors agree on the view, every message, the map and the leader." : "The survivors DIFFER.",
);
console.log(outlived ? `The map and the leader's job outlived ${victim.runtime}.` : "The map or the leader was LOST.");
process.exitCode = agree && outlived ? 0 : 1;

/** A member that writes to a stored map and counter until it is killed. It tells all that it learns in lines of JSON. */
import process from "node:process";
import { createInterface } from "node:readline";
import { Channel, seeds } from "../../../mod.ts";
import { fileStorage, postgresStorage } from "../../../entries/storage.ts";
import { Counter, ReplicatedMap } from "../../../src/blocks/mod.ts";
import { keyOf, type Orders, valueOf } from "./ledger.ts";

const LOOPS = 4;
/** A starved machine must not look like a fault. */
const PATIENCE_MS = 120_000;

const [name, place] = process.argv.slice(2);
const say = (...line: unknown[]) => process.stdout.write(`${JSON.stringify(line)}\n`);
const sleep = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));
const commands = createInterface(process.stdin).on("close", () => process.exit())[Symbol.asyncIterator]();
const nextCommand = async () => JSON.parse((await commands.next()).value);

const storage = place.startsWith("postgres:")
  ? postgresStorage(new (await import("pg")).default.Pool({ connectionString: place, max: 2 }))
  : fileStorage(place);
const channel = new Channel({
  name,
  bind: "127.0.0.1:0",
  quorum: 2,
  timeouts: { suspect: PATIENCE_MS, call: PATIENCE_MS },
  logger: { warn: (line) => say("log", line), error: (line) => say("log", line) },
  discovery: {
    ...seeds([]),
    start({ address }) {
      say("address", address);
      const addresses = nextCommand();
      return { find: () => addresses };
    },
  },
});
const map = new ReplicatedMap<string>(channel, "ledger", { storage, saveWithin: 20 });
const counter = new Counter(channel, "total", { storage, saveWithin: 20 });
channel.watch("error", (error) => say("log", `${error.code}: ${error.message}`));
const complete = new Promise<void>((resolve) =>
  channel.watch("view", ({ members }) => members.length === 3 && resolve())
);

await channel.connect("kills");
await complete;
await Promise.all([map.ready(), counter.ready()]);
say("loaded", Object.fromEntries(map.entries()), counter.value);

const applied: string[] = [];
map.watch(({ value }) => {
  if (applied.push(value?.trim() ?? "a deletion") === 1) queueMicrotask(() => say("applied", applied.splice(0)));
});
const orders: Orders = await nextCommand();
let [written, resolved, total] = [orders.after, orders.after, 0];

/** Once a write has failed, later ones might leave a gap. */
function failed(error: Error): void {
  orders.writes = 0;
  say("failed", error.message);
}

async function write(): Promise<void> {
  while (written < orders.after + orders.writes) {
    const number = ++written;
    await map.set(keyOf(name, number), valueOf(name, number));
    resolved = Math.max(resolved, number);
    if (number % 8 === 0) total = Math.max(total, await counter.add());
    await sleep(orders.pauseMs);
  }
}

for (let loop = 0; loop < LOOPS; loop++) write().catch(failed);
while (orders.saves) {
  await sleep(orders.pauseMs);
  const covered = [resolved, total];
  await Promise.all([map.saved(), counter.saved()]).then(
    () => say("saved", ...covered),
    (error) => say("log", error.message),
  );
}

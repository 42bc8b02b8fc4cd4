/** A member with actors that count. It hosts them unless its name is "caller". */
import process from "node:process";
import { createInterface } from "node:readline";
import { z } from "zod";
import { Channel, seeds } from "../../../mod.ts";
import { Actors } from "../../../src/actors/mod.ts";

const KEYS = Array.from({ length: 1000 }, (_, index) => `key-${index}`);
const LOOPS = 20;
const MOST_ROUNDS = 100_000;

const [name, ...addresses] = process.argv.slice(2);
const timeouts = { suspect: 30_000, leave: 120_000, call: 120_000 };
const channel = new Channel({ name, timeouts, quorum: "majority", bind: "127.0.0.1:0", discovery: seeds(addresses) });
channel.watch("error", ({ message }) => console.log(`Error: ${message}`));
channel.watch("discarded", ({ keys }) => console.log(`Error: discarded ${keys.length}`));

const output = z.object({ total: z.int(), token: z.int(), at: z.string() });
const add = (amount, actor) => ({ total: actor.state.total += amount, token: actor.token, at: name });
const actorsWith = (kind: string, lease: number) =>
  new Actors(channel, kind, {
    methods: { add: { input: z.int(), output }, addLater: { input: z.int(), output } },
    state: z.object({ total: z.int() }),
    initial: () => ({ total: 0 }),
    ...name !== "caller" && {
      handlers: { add, addLater: (amount, actor) => new Promise((to) => setTimeout(() => to(add(amount, actor)), 2)) },
    },
    lease,
  });
/** No starved machine outlasts the first lease, and a test can wait out the second. */
const [loaded, brief] = [actorsWith("loaded", 300_000), actorsWith("brief", 5000)];

await channel.connect("actors");
console.log(`Member at ${channel.self.address}`);

let resting = false;
const counts = KEYS.map(() => 0);

async function load(first: number): Promise<void> {
  for (let round = 0; round < MOST_ROUNDS && !resting; round++) {
    for (let index = first; index < KEYS.length; index += LOOPS) {
      const { total } = await loaded.call(KEYS[index], index % 7 === 0 ? "addLater" : "add", 1);
      if (total !== ++counts[index]) throw new Error(`${KEYS[index]} is at ${total} after ${counts[index]} calls`);
    }
  }
}

const addToAll = (actors: typeof loaded, amount: number) =>
  Promise.all(KEYS.map((key) => actors.call(key, "add", amount)));

async function until(holds: () => boolean): Promise<void> {
  while (!holds()) await new Promise((resolve) => setTimeout(resolve, 20));
}

let loops: Promise<unknown> | undefined;
for await (const line of createInterface({ input: process.stdin })) {
  const [command, argument] = line.split(" ");
  if (command === "load") {
    loops = Promise.all(Array.from({ length: LOOPS }, (_, first) => load(first)));
    await until(() => counts.every((count) => count > 0));
    console.log("Loaded");
  } else if (command === "rest") {
    resting = true;
    await loops;
    console.log(`Counts ${JSON.stringify({ made: counts, found: await addToAll(loaded, 0) })}`);
  } else if (command === "add") console.log(`Added ${JSON.stringify(await addToAll(brief, Number(argument)))}`);
  else if (command === "share") {
    const hosts = Number(argument);
    const hasShare = (it) => it.hosts === hosts && Math.abs(it.shards - 256 / hosts) < 1;
    await until(() => hasShare(channel.stats().scopes!["$actors:brief"]));
    console.log("Has its share");
  } else {
    await until(() => channel.view.members.length === Number(argument));
    console.log("Sees them");
  }
}
await channel.close();

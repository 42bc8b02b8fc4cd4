/** A member that adds to a counter at full speed. Its name starts with its transport. */
import process from "node:process";
import { createInterface } from "node:readline";
import { Channel, seeds } from "../../../mod.ts";
import { Counter } from "../../../src/blocks/mod.ts";

const LOOPS = 32;
const MOST_ADDS = 2_000_000;

const [name, ...addresses] = process.argv.slice(2);
const transport = name.startsWith("udp") ? "udp" : "tcp";
const timeouts = transport === "udp" ? { suspect: 2500 } : {};
const channel = new Channel({ name, transport, timeouts, bind: "127.0.0.1:0", discovery: seeds(addresses) });
let armed = false;
let resting = false;
let adds = 0;

// Once armed, it dies at the very moment at which it is to provide a joiner's state.
channel.scope("tripwire").state("nothing", {
  get() {
    if (armed) process.kill(process.pid, "SIGKILL");
    return null;
  },
  set() {},
});
const counter = new Counter(channel, "total");

await channel.connect("adders");
console.log(
  `Member at ${channel.self.address} in a view of ${channel.view.members.length} starts from ${counter.value}`,
);

async function add(): Promise<void> {
  while (!resting && adds < MOST_ADDS) {
    await counter.add();
    if (++adds % 1000 === 0) console.log(`Added ${adds}`);
  }
}

let loops: Promise<void>[] = [];
for await (const command of createInterface({ input: process.stdin })) {
  if (command === "add") loops = Array.from({ length: LOOPS }, add);
  else if (command === "arm") console.log(`Armed: ${armed = true}`);
  else if (command === "rest") {
    resting = true;
    await Promise.all(loops);
    await channel.flush();
    console.log(`Rests after ${adds}`);
  } else console.log(`Total ${counter.value} in a view of ${channel.view.members.length}`);
}
await channel.close();

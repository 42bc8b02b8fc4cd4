/**
 * A job that only the leader runs: `main.ts NAME [ADDRESS]`, where ADDRESS is that of a member that runs already.
 * Start three. The job begins once two are up, and moves when its process ends.
 */
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { Channel, seeds } from "@muster/cluster";
import { Counter, Leader } from "@muster/cluster/blocks";

const [name, ...addresses] = process.argv.slice(2);
const channel = new Channel({ name, bind: "127.0.0.1:0", discovery: seeds(addresses), quorum: 2 });
const reports = new Counter(channel, "reports");
channel.watch("error", ({ message }) => console.log(message));

const leader = new Leader(channel, "reporter", async ({ token, signal }) => {
  signal.addEventListener("abort", () => console.log(`No longer the leader: ${signal.reason.code}`));
  for (;;) {
    console.log(`Report ${await reports.add(1, { signal })}, by ${name} with token ${token}`);
    await sleep(1000, undefined, { signal });
  }
});

await channel.connect("jobs");
console.log(`Member at ${channel.self.address}`);

process.once("SIGINT", async () => {
  await leader.close();
  await channel.close();
});

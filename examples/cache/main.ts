/**
 * Cache invalidation: `main.ts NAME [ADDRESS]`, where ADDRESS is that of a member that runs already.
 * Type `get KEY` or `evict KEY`.
 */
import process from "node:process";
import { createInterface } from "node:readline";
import { Channel, seeds } from "@muster/cluster";
import { Cache } from "./cache.ts";

const [name, ...addresses] = process.argv.slice(2);
const channel = new Channel({ name, bind: "127.0.0.1:0", discovery: seeds(addresses) });
let loads = 0;
const cache = new Cache(channel, (key) => Promise.resolve(`${key} from load ${++loads}`));

await channel.connect("cache");
console.log(`Member at ${channel.self.address}`);

for await (const line of createInterface({ input: process.stdin })) {
  const [command, key] = line.split(" ");
  if (command === "get" && key) console.log(await cache.get(key));
  else if (command === "evict" && key) console.log(await cache.evict(key).then(() => `Evicted ${key} everywhere`));
  else console.log("Type get KEY or evict KEY");
}
await channel.close();

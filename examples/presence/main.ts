/**
 * Presence: `main.ts NAME [ADDRESS]`, where ADDRESS is that of a member that runs already.
 * Type `in USER` or `out USER`. When a process ends, however it ends, its users go offline at all the others.
 */
import process from "node:process";
import { createInterface } from "node:readline";
import { Channel, seeds } from "@muster/cluster";
import { ReplicatedMap } from "@muster/cluster/blocks";
import { z } from "zod";

const [name, ...addresses] = process.argv.slice(2);
const channel = new Channel({ name, bind: "127.0.0.1:0", discovery: seeds(addresses) });
const sessions = new ReplicatedMap(channel, "sessions", { merge: "entries", value: z.object({ user: z.string() }) });

sessions.watch(() => {
  const users = new Set([...sessions.values()].map(({ user }) => user));
  console.log(`Online: ${[...users].sort().join(", ") || "nobody"}`);
});

await channel.connect("presence");
console.log(`Member at ${channel.self.address}`);

for await (const line of createInterface({ input: process.stdin })) {
  const [command, user] = line.split(" ");
  // A key for each member, so that a user with two connections is online until both have ended.
  const key = `${channel.self.id} ${user}`;
  if (command === "in" && user) await sessions.set(key, { user }, { owned: true });
  else if (command === "out" && user) await sessions.delete(key);
  else console.log("Type in USER or out USER");
}
await channel.close();

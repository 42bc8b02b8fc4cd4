/**
 * One member of the demo. It talks until the group shrinks, and stays until a second leader has written to the map. It
 * prints what it sees as lines of JSON.
 */
import process from "node:process";
import { Channel, seeds } from "@muster/cluster";
import { Leader, ReplicatedMap } from "@muster/cluster/blocks";
import { z } from "zod";

const [name, ...addresses] = process.argv.slice(2);
const tell = (report: object) => console.log(JSON.stringify(report));
const channel = new Channel({ name, bind: "127.0.0.1:0", discovery: seeds(addresses), messages: { tick: z.int() } });
const notes = new ReplicatedMap(channel, "notes", { value: z.string() });
const delivered: string[] = [];
let talking = false;

// The job runs at one member at a time, and moves to the next when that one dies.
const leader = new Leader(channel, "scribe", async ({ token }) => {
  tell({ leads: token });
  await notes.set(`term ${token}`, name);
});

channel.on("tick", ({ from, data }) => {
  if (delivered.push(`${from.name}:${data}`) === 30_000) tell({ busy: true });
});

channel.watch("view", async ({ id, members, left }) => {
  tell({ view: `${id} [${members.map((member) => member.name).join(", ")}]` });
  talking = members.length === 3;
  if (left.length > 0) tell({ delivered });
  for (let n = 0; talking && n < 1_000_000; n++) await channel.send("tick", n, { delivery: "total" });
});

notes.watch(async () => {
  if (notes.size < 2) return;
  tell({ shared: { leader: leader.current?.name, notes: Object.fromEntries(notes) } });
  await channel.close();
});

await channel.connect("demo");
tell({ address: channel.self.address });

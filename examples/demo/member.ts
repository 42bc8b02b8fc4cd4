/** One member of the demo. It talks until the group shrinks, and prints what it sees as lines of JSON. */
import process from "node:process";
import { Channel, seeds } from "@muster/cluster";
import { z } from "zod";

const [name, ...addresses] = process.argv.slice(2);
const tell = (report: object) => console.log(JSON.stringify(report));
const channel = new Channel({ name, bind: "127.0.0.1:0", discovery: seeds(addresses), messages: { tick: z.int() } });
const delivered: string[] = [];
let talking = false;

channel.on("tick", ({ from, data }) => {
  if (delivered.push(`${from.name}:${data}`) === 30_000) tell({ busy: true });
});

channel.watch("view", async ({ id, members, left }) => {
  tell({ view: `${id} [${members.map((member) => member.name).join(", ")}]` });
  talking = members.length === 3;
  if (left.length > 0) {
    tell({ delivered });
    await channel.close();
  }
  for (let n = 0; talking && n < 1_000_000; n++) await channel.send("tick", n, { delivery: "total" });
});

await channel.connect("demo");
tell({ address: channel.self.address });

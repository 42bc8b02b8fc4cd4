/** Two members exchange protobuf. Run it with `npx tsx examples/protobuf/main.ts`. */
import { Channel, seeds } from "@muster/cluster";
import { sensors } from "./sensors.ts";

const store = new Channel({ ...sensors, bind: "127.0.0.1:0", discovery: [] });
const celsius = new Map<string, number>();
store.on("reading", ({ data }) => celsius.set(data.sensor, data.celsius));
store.handle("latest", ({ sensor }) => ({ sensor, celsius: celsius.get(sensor) ?? 0 }));
await store.connect("sensors");

const probe = new Channel({ ...sensors, bind: "127.0.0.1:0", discovery: seeds([store.self.address]) });
await probe.connect("sensors");
await probe.send("reading", { sensor: "attic", celsius: 21.5 }, { ack: "handled" });
console.log(JSON.stringify(await probe.call(store.self, "latest", { sensor: "attic" })));

await probe.close();
await store.close();

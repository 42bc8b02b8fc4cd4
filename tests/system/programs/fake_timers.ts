/** Uses real and simulated channels under fake timers, which are switched on `before` or `after` the import. */
import process from "node:process";
import FakeTimers from "@sinonjs/fake-timers";

const fake = () =>
  FakeTimers.install({
    toFake: [
      "setTimeout",
      "clearTimeout",
      "setInterval",
      "clearInterval",
      "setImmediate",
      "clearImmediate",
      "Date",
      "performance",
    ],
  });

if (process.argv[2] === "before") fake();
const { Channel, seeds } = await import("../../../mod.ts");
const { Simulator } = await import("../../../src/testing/mod.ts");
if (process.argv[2] === "after") fake();

const a = new Channel({ bind: "127.0.0.1:0", discovery: seeds([]) });
await a.connect("test");
const b = new Channel({ bind: "127.0.0.1:0", discovery: seeds([a.self.address]) });
b.on("at", ({ data }) => console.log((data as Date).toISOString()));
await b.connect("test");
await a.send("at", new Date(), { ack: "handled" });
await new Promise<void>((resolve) => a.clock.after(5, resolve));
await Promise.all([a.close(), b.close()]);

const sim = new Simulator();
await sim.run(sim.channel().connect("test"));
console.log("done");

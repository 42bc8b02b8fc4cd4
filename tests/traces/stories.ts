/** The simulations behind the text files in this folder, each under its file's name. They use only the public API. */
import { join } from "node:path";
import { z } from "zod";
import { seeds } from "../../mod.ts";
import { bridge, type Relay } from "../../src/bridge/mod.ts";
import { ROOT } from "../support/runtimes.ts";
import { Trace } from "./trace.ts";

type Member = ReturnType<Trace["member"]>;

async function connect({ sim }: Trace, members: Member[], cluster = "demo"): Promise<void> {
  for (const member of members) await sim.run(member.connect(cluster));
}

function together({ sim }: Trace, ...members: Member[]): Promise<void> {
  return sim.until(() => members.every(({ view }) => view.members.length === members.length));
}

/** A member whose state is the sum of all that "add" has brought. */
function adder(trace: Trace, name: string): Member {
  const channel = trace.member(name);
  let sum = 0;
  channel.on("add", ({ data }) => trace.event(name, `adds ${data}, which makes ${sum += Number(data)}`));
  channel.state("sum", {
    schema: z.number(),
    get: () => (trace.event(name, `gives its sum, ${sum}`), sum),
    set: (value) => trace.event(name, `sets its sum to ${sum = value}`),
  });
  return channel;
}

const STORIES: Record<string, (trace: Trace) => Promise<void>> = {
  async join(trace) {
    const { sim } = trace;
    trace.tell("a finds nobody, and founds the group.");
    const a = trace.member("a");
    await connect(trace, [a]);
    trace.tell("b finds a, which leads a view change: propose, report, cut, ready, install.");
    await connect(trace, [trace.member("b")]);
    await sim.advance(100);
    trace.tell("c joins the two.");
    const c = trace.member("c");
    await connect(trace, [c]);
    await sim.advance(100);
    trace.tell("c multicasts in total order. The first member, a, gives the message its place.");
    await sim.run(c.send("say", "hello", { delivery: "total" }));
    await sim.advance(1000);
  },

  async crash(trace) {
    const { sim } = trace;
    const [a, b, c] = ["a", "b", "c"].map((name) => trace.member(name));
    await trace.skip("a, b and c have formed a group.", () => connect(trace, [a, b, c]));
    trace.tell("a multicasts. Its frame reaches b, and is lost on the way to c.");
    sim.block(a, c);
    await sim.run(a.send("say", "last words"));
    await sim.advance(5);
    trace.tell("a is killed. The others exclude it, and c gets a's message from b before the new view.");
    sim.crash(a);
    await together(trace, b, c);
    await sim.advance(1000);
  },

  async merge(trace) {
    const { sim } = trace;
    const [a, b, c] = ["a", "b", "c"].map((name) => adder(trace, name));
    await trace.skip("a, b and c have formed a group. They share a sum, which is 0.", () => connect(trace, [a, b, c]));
    trace.tell("The network cuts c off. After the timeout, each side installs a view of its own.");
    sim.partition([a, b], [c]);
    await together(trace, a, b);
    await together(trace, c);
    trace.tell("Both sides add to the sum.");
    await sim.run(a.send("add", 1, { delivery: "total" }));
    await sim.run(c.send("add", 100, { delivery: "total" }));
    await sim.advance(100);
    trace.tell("The network heals, and the views merge. The larger side wins, so c takes its sum.");
    sim.heal();
    await together(trace, a, b, c);
    await sim.advance(1000);
  },

  async state_transfer(trace) {
    const { sim } = trace;
    const a = adder(trace, "a");
    await trace.skip("a is alone, with a sum of 5.", async () => {
      await connect(trace, [a]);
      await sim.run(a.send("add", 5));
    });
    trace.tell("b joins, and a adds 2 as soon as it sees b. b gets the sum as of the cut, and only then the 2.");
    a.watch("view", () => void a.send("add", 2));
    await connect(trace, [adder(trace, "b")]);
    await sim.advance(1000);
  },

  async relay(trace) {
    const { sim } = trace;
    const [lon1, lon2, nyc1, nyc2] = ["lon1", "lon2", "nyc1", "nyc2"].map((name) => {
      const site = name.slice(0, 3);
      return trace.member(name, { site, discovery: seeds([`${site}1:7800`]) });
    });
    await trace.skip("The sites lon and nyc have two members each. lon1 and nyc1 are their gateways.", async () => {
      const relays: Record<string, Relay> = {};
      for (const [gateway, home, far] of [[lon1, "lon", "nyc"], [nyc1, "nyc", "lon"]] as const) {
        relays[home] = bridge(gateway, {
          sites: { [far]: { urls: [`https://${far}1`], token: "a-token-for-the-trace" } },
          fetch: trace.fetchOf(sim.hostOf(gateway), (request) => relays[far].fetch(request)),
        });
      }
      await connect(trace, [lon1, lon2], "lon");
      await connect(trace, [nyc1, nyc2], "nyc");
    });
    trace.tell(
      "lon2 multicasts. lon1 posts the parcel to nyc1, which multicasts it and acknowledges once all have it.",
    );
    await sim.run(lon2.send("say", "hello"));
    await sim.advance(900);
  },
};

export const TRACE_NAMES = Object.keys(STORIES);

export function fileOf(name: string): string {
  return join(ROOT, "tests", "traces", `${name}.txt`);
}

/** Runs a story, and gives the text that its file should hold. */
export async function record(name: string): Promise<string> {
  const trace = new Trace();
  await STORIES[name](trace);
  return String(trace);
}

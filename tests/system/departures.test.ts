/** A member that runs for months sees countless others come and go. This runs under Node alone, for its collector. */
import { test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { assert, assertEquals } from "@std/assert";
import { Counter, Leader, ReplicatedMap } from "../../src/blocks/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { join, together } from "../channel/group.ts";

setFlagsFromString("--expose-gc");
const collect = runInNewContext("gc");

for (const transport of ["tcp", "udp"] as const) {
  test(`${transport}: past views and departed members are not kept`, async () => {
    const sim = new Simulator();
    const member = (observer = false) => {
      const channel = sim.channel({ transport, observer });
      const presence = new ReplicatedMap(channel, "presence");
      const visits = new Counter(channel, "visits");
      new Leader(channel, "leader", () => {});
      channel.handle("echo", (input) => input);
      channel.on("hello", () => {});
      return { channel, presence, visits };
    };
    const { channel: resident } = member();
    await join(sim, resident);
    const past: WeakRef<object>[] = [];
    const stopWatching = resident.watch("view", (view) => {
      past.push(...[view, ...view.joined].map((it) => new WeakRef(it)));
    });

    async function visit(observer: boolean, end: "close" | "crash" | "powerOff") {
      const { channel, presence, visits } = member(observer);
      await join(sim, channel);
      await together(sim, resident, channel);
      await sim.run(Promise.all([
        presence.set("visitor", true, { owned: true }),
        visits.add(),
        channel.send("hello", 1, { ack: "handled" }),
        channel.call(resident.self, "echo", 1),
        resident.call(channel.self, "echo", 1),
      ]));
      if (end === "close") await sim.run(channel.close());
      else sim[end](channel);
      await together(sim, resident);
    }
    for (const end of ["close", "crash", "powerOff"] as const) {
      for (const observer of [false, true]) await visit(observer, end);
    }
    stopWatching();
    // The present view names the last visitor.
    await visit(false, "close");

    await nextTurn();
    collect();
    assert(past.length >= 18);
    assertEquals(past.flatMap((it) => it.deref() ?? []), []);
  });
}

/** A member founds a group only once the addresses that it was given have had their time to answer. */
import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { seeds } from "../../mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { form, join } from "../channel/group.ts";

const timeouts = { join: 200 };

for (const transport of ["tcp", "udp"] as const) {
  test(`${transport}: a member joins, although discovery takes longer than "timeouts.join"`, async () => {
    const sim = new Simulator({ network: { delay: 5 } });
    const [first] = await form(sim, "a", { transport });
    const find = () => sim.sleep(300).then(() => [first.self.address]);
    const late = sim.channel({ transport, timeouts, discovery: { ...seeds([]), start: () => ({ find }) } });
    await join(sim, late);
    assertEquals(late.view.members.length, 2);
  });

  test(`${transport}: a member joins, although it stands still for longer than "timeouts.join"`, async () => {
    for (let afterMs = 0; afterMs <= 20; afterMs += 2) {
      const sim = new Simulator({ network: { delay: 5 } });
      const [first] = await form(sim, "a", { transport });
      const late = sim.channel({ transport, timeouts, discovery: seeds([first.self.address]) });
      const connected = late.connect("test");
      await sim.advance(afterMs);
      sim.stall(late, 300);
      await sim.run(connected);
      assertEquals(late.view.members.length, 2, `stalled after ${afterMs} ms`);
    }
  });

  test(`${transport}: a silent address holds up the founding for "timeouts.join"`, async () => {
    const sim = new Simulator();
    const [first] = await form(sim, "a", { transport });
    const late = sim.channel({ transport, timeouts, discovery: seeds([first.self.address]) });
    sim.partition(first);
    const start = sim.now;
    await join(sim, late);
    assert(sim.now - start >= 200 && sim.now - start < 210, `${sim.now - start} ms`);
  });
}

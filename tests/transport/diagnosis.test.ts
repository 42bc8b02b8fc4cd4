import { test } from "node:test";
import { assert, assertEquals, assertStringIncludes } from "@std/assert";
import { Simulator } from "../../src/testing/simulator.ts";
import { clusterTagOf } from "../../src/wire/frame.ts";
import { frameOf, inject, ORIGIN, OTHER_SECRET, SECRET, simulated, type StationOptions } from "./station.ts";

/** A calls B once a second, and B answers whatever arrives, as the protocol would. */
async function converse(optionsOfA: StationOptions, optionsOfB: StationOptions) {
  const sim = new Simulator();
  const [a, b] = [await simulated(sim, optionsOfA), await simulated(sim, optionsOfB)];
  for (let second = 0; second < 9; second++) {
    a.say(b, "hello");
    await sim.advance(500);
    if (b.frames.length > 0) b.say(a, "answer");
    await sim.advance(500);
  }
  return { a, b };
}

for (const transport of ["tcp", "udp"] as const) {
  test(`${transport}: what is not a frame of this cluster is dropped, counted and explained`, async () => {
    const sim = new Simulator({ network: { splitting: 0 } });
    const [a, b] = [await simulated(sim, { transport }), await simulated(sim, { transport })];
    const inputs = {
      "malformed": sim.random.bytes(200),
      "http-request": new TextEncoder().encode("GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n"),
      "truncated": frameOf(100).subarray(0, 60),
      "oversized": frameOf(10).fill(0xff, 4, 8),
      "incompatible-version": frameOf(10).fill(2, 2, 3),
      "other-cluster": frameOf(10, { ...ORIGIN, clusterTag: clusterTagOf("other") }),
    };
    for (const bytes of Object.values(inputs)) {
      for (let i = 0; i < 3; i++) await sim.run(inject(a.host.adapter, transport, b.address, bytes));
    }
    a.say(b, "still here");
    await sim.advance(10);
    assertEquals(b.drops, Object.fromEntries(Object.keys(inputs).map((reason) => [reason, 3])));
    assertEquals([b.texts(), b.warnings.length], [["still here"], 6]);
  });

  test(`${transport}: a member on the other transport is named`, async () => {
    const { b } = await converse({ transport }, { transport: transport === "tcp" ? "udp" : "tcp" });
    assert(b.drops["other-transport"] > 1);
    assertEquals([b.frames, b.warnings.length], [[], 1]);
    assertStringIncludes(b.warnings[0], "uses the other transport");
  });

  test(`${transport}: a wrong or missing secret is named`, async () => {
    const cases = [[SECRET, OTHER_SECRET, "wrong"], [SECRET, undefined, "missing"], [undefined, SECRET, "missing"]];
    for (const [ofA, ofB, what] of cases) {
      const { a, b } = await converse({ transport, secret: ofA }, { transport, secret: ofB });
      assert(b.drops[`${what}-secret`] > 1);
      assertEquals(b.frames, []);
      assertStringIncludes(b.warnings[0], `"secret"`);
      if (transport === "tcp") assertStringIncludes(a.warnings[0], "accepts connections but none of");
    }
  });

  for (const secret of [undefined, SECRET]) {
    const mode = `${transport}${secret ? " with a secret" : ""}`;

    test(`${mode}: an advertised address that cannot be reached is named at both ends`, async () => {
      const { a, b } = await converse({ transport, secret, advertise: "10.9.9.9" }, { transport, secret });
      for (const { warnings, drops } of [a, b]) {
        assertEquals(warnings.filter((text) => text.includes("10.9.9.9:7800 cannot be reached")).length, 1);
        assert(drops["unreachable-address"] > 0);
      }
    });

    test(`${mode}: a healthy pair warns of nothing`, async () => {
      const { a, b } = await converse({ transport, secret, advertise: "host1" }, { transport, secret });
      assertEquals([a.frames.length, b.frames.length, a.drops, b.drops], [9, 9, {}, {}]);
    });
  }
}

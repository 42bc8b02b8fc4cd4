import { test } from "node:test";
import { assertEquals, assertThrows } from "@std/assert";
import { defaultRange } from "../../src/discovery/default_range.ts";
import { seeds } from "../../src/discovery/seeds.ts";
import { Simulator } from "../../src/testing/simulator.ts";
import { contextOf } from "./context.ts";

const context = contextOf(new Simulator().host().adapter);

test("seeds are names, literals and port ranges, each found once", async () => {
  const search = await seeds(["db:1", " 10.0.0.5:7-9", "[::1]:7-8", "10.0.0.5:8"]).start(context);
  assertEquals(await search.find(), ["db:1", "10.0.0.5:7", "10.0.0.5:8", "10.0.0.5:9", "[::1]:7", "[::1]:8"]);
});

test("a seed without a port has this member's own, or any of the default range", async () => {
  const found = async (address, ...written) => await (await seeds(written).start({ ...context, address })).find();
  assertEquals(await found("10.0.0.1:9000", "db", "10.0.0.5", "[fd00::5]", "db:1"), [
    "db:9000",
    "10.0.0.5:9000",
    "[fd00::5]:9000",
    "db:1",
  ]);
  assertEquals(await found("127.0.0.1:7801", "127.0.0.1"), await (await defaultRange().start(context)).find());
});

test("a seed that cannot be dialled is named", () => {
  for (
    const seed of [
      "",
      ":7800",
      "db:",
      "0.0.0.0",
      "7800",
      "db:0",
      "0.0.0.0:1",
      "db:9-7",
      "db:1-5000",
      "::1:7800",
      "tcp://db:1",
    ]
  ) {
    assertThrows(() => seeds([seed]), TypeError, `"${seed}"`);
  }
  assertThrows(() => seeds("db:1" as never), TypeError, "a list");
});

test("the default looks at the 32 default ports", async () => {
  const found = await (await defaultRange().start(context)).find();
  assertEquals([found.length, found[0], found[31]], [32, "127.0.0.1:7800", "127.0.0.1:7831"]);
});

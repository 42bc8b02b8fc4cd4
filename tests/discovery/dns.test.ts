import { test } from "node:test";
import { assertEquals, assertRejects, assertThrows } from "@std/assert";
import { dns } from "../../src/discovery/dns.ts";
import { MusterError } from "../../src/base/errors.ts";
import { Simulator } from "../../src/testing/simulator.ts";
import { contextOf } from "./context.ts";

test("A and AAAA records get the given port, or the member's own", async () => {
  const sim = new Simulator();
  const context = contextOf(sim.host().adapter);
  sim.resolve("chat", ["10.0.0.2", "fd00::2", "0.0.0.0"]);
  const find = (...args: Parameters<typeof dns>) => sim.run(async () => (await dns(...args).start(context)).find());
  assertEquals(await find("chat"), ["10.0.0.2:7800", "[fd00::2]:7800"]);
  assertEquals(await find("chat:9", { record: "A" }), ["10.0.0.2:9"]);
  assertEquals(await find("chat", { record: "AAAA", port: 9 }), ["[fd00::2]:9"]);
});

test("a name that starts with an underscore is asked for SRV records", async () => {
  const lookupService = (name: string) =>
    Promise.resolve([{ host: `a.${name.slice(11)}`, port: 9 }, { host: "a b", port: 9 }]);
  const search = await dns("_chat._tcp.svc").start(contextOf({ ...new Simulator().host().adapter, lookupService }));
  assertEquals(await search.find(), ["a.svc:9"]);
});

test("stopping abandons an SRV query that hangs", async () => {
  const signals: AbortSignal[] = [];
  const lookupService = (_: string, signal?: AbortSignal) => new Promise<never>(() => signals.push(signal!));
  const search = await dns("_chat._tcp.svc").start(contextOf({ ...new Simulator().host().adapter, lookupService }));
  const found = search.find();
  assertEquals(signals[0].aborted, false);
  await search.stop?.();
  assertEquals([await found, signals[0].aborted], [[], true]);
});

test("each search asks again, and an empty answer is warned of once", async () => {
  const sim = new Simulator();
  const context = contextOf(sim.host().adapter);
  const search = await dns("chat").start(context);
  for (let i = 0; i < 2; i++) assertEquals(await sim.run(async () => await search.find()), []);
  sim.resolve("chat", ["10.0.0.7"]);
  assertEquals([await sim.run(async () => await search.find()), context.warnings.length], [["10.0.0.7:7800"], 1]);
});

test("a resolver that hangs is asked once, and its late answer is used", async () => {
  const sim = new Simulator();
  const host = sim.host();
  const answers: ((ips: string[]) => void)[] = [];
  const lookup = () => new Promise<string[]>((resolve) => answers.push(resolve));
  const search = await dns("chat").start(contextOf({ ...host.adapter, lookup }));
  for (let i = 0; i < 3; i++) {
    await assertRejects(() => sim.run(async () => await search.find()), MusterError, "No DNS answer");
  }
  assertEquals(answers.length, 1);
  answers[0](["10.0.0.7"]);
  assertEquals(await search.find(), ["10.0.0.7:7800"]);

  const pending = search.find();
  await search.stop?.();
  assertEquals([await pending, host.handles], [[], 0]);
});

test("a mistake in the settings is named", () => {
  assertThrows(() => dns("http://chat"), TypeError, "takes a name");
  assertThrows(() => dns("chat", { prot: 1 } as never), TypeError, `"prot"`);
  assertThrows(() => dns("_chat._tcp.svc:7800"), TypeError, "own ports");
  assertThrows(() => dns("chat", { port: 70_000 }), RangeError, "port");
  assertThrows(() => dns("chat", { timeout: NaN }), RangeError, "timeout");
});

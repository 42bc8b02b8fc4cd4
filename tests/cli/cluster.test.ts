/** The commands that join a running cluster. */
import { test } from "node:test";
import { assert, assertEquals, assertMatch, assertStringIncludes } from "@std/assert";
import { z } from "zod";
import { ciphers } from "../../adapters/ciphers.ts";
import { compression } from "../../src/layers/mod.ts";
import { Simulator } from "../../src/testing/mod.ts";
import { forever, form, join, together } from "../channel/group.ts";
import { muster, start } from "./shell.ts";

const messages = { said: z.object({ text: z.string() }), any: z.unknown() };
const methods = { add: { input: z.array(z.number()), output: z.number() } };
const HOSTILE = "\x1b[2J\x1b]0;title\x07\x9b1m\r\nforged\u202e";
const CONTROL = /[^\P{Cc}\n]|\p{Bidi_Control}/u;

async function cluster(names = "ab") {
  const sim = new Simulator();
  const members = await form(sim, names, { messages, methods });
  for (const member of members) member.handle("add", (numbers) => numbers.reduce((a, b) => a + b, 0));
  return { sim, members };
}

test("members lists the others with their roles, and leaves nothing open", async () => {
  const { sim, members: [a, b] } = await cluster();
  const tool = start(sim, ["members"]);
  const { code, stdout } = await sim.run(tool.finished);
  assertEquals(code, 0);
  assertEquals(stdout.lines.slice(1), [
    "NAME  ROLE         ADDRESS        ID",
    `a     coordinator  10.0.0.1:7800  ${a.self.id}`,
    `b                  10.0.0.2:7800  ${b.self.id}`,
  ]);
  await together(sim, a, b);
  assertEquals([tool.host.handles, a.stats().suspicions], [0, 0]);
});

test("a tool with a member's own settings takes neither its port, name and meta, nor a part in the quorum", async () => {
  const { sim, members: [a] } = await cluster();
  const views = [a.view];
  a.watch("view", (view) => views.push(view));
  sim.resolve("members.internal", ["10.0.0.1"]);
  const env = {
    MUSTER_NAME: "a",
    MUSTER_META_ZONE: "1",
    MUSTER_QUORUM: "5",
    MUSTER_ADVERTISE: "10.0.0.1:7800",
    MUSTER_SEEDS: "",
    MUSTER_DNS: "members.internal",
  };
  const { code, stdout } = await muster(sim, ["members", "--json"], { env, host: sim.host({ ip: "10.0.0.1" }) });
  assertEquals([code, stdout.values[0].members.length], [0, 2]);
  const { name, observer, meta } = views[1].joined[0];
  assertEquals([name, observer, meta, views[1].quorum], ["muster-members", true, {}, 0]);
});

test("a tool reads each file once, so that a secret may come through a pipe", async () => {
  const sim = new Simulator({ ciphers });
  const secret = "s".repeat(32);
  await form(sim, "a", { secret });
  const pipe = [secret];
  const disk = { read: () => new TextEncoder().encode(pipe.shift() ?? ""), resolve: (_: string, path: string) => path };
  const { code, stderr } = await muster(sim, ["members", "--secret-file", "pipe"], { disk });
  assertEquals([code, stderr.text], [0, ""]);
});

test("members --watch prints who came and went, until it is interrupted", async () => {
  const { sim, members: [, b] } = await cluster();
  const tool = start(sim, ["members", "--watch", "--json"]);
  await sim.until(() => tool.stdout.lines.length === 1);
  sim.crash(b);
  await sim.until(() => tool.stdout.lines.length === 2);
  tool.interrupt();
  assertEquals((await sim.run(tool.finished)).code, 0);
  assertEquals(tool.stdout.values.map(({ members, left }) => [members.length, left]), [[2, []], [1, ["b"]]]);
});

test("a cluster that is not there is exit code 3, and an interrupted search 130", async () => {
  const { sim } = await cluster();
  const { code, stdout, stderr } = await muster(sim, ["members", "--cluster", "other"]);
  assertEquals([code, stdout.text], [3, ""]);
  assertMatch(stderr.text, /No member of the cluster "other" was found.*muster doctor/);
  const tool = start(sim, ["members", "--cluster", "other", "--wait", "1h"]);
  await sim.advance(10_000);
  tool.interrupt();
  assertEquals([(await sim.run(tool.finished)).code, tool.host.handles], [130, 0]);
});

test("listen prints messages without schemas, of the types asked for", async () => {
  const { sim, members: [a] } = await cluster();
  const tool = start(sim, ["listen", "any", "--count", "2", "--json"]);
  await sim.until(() => a.view.members.length === 3);
  a.send("said", { text: "passed over" });
  a.send("any", new Map([["big", 2n ** 64n]]), { headers: { key: "value" } });
  a.send("any", Uint8Array.of(1, 2, 3));
  a.send("any", "one too many");
  const { code, stdout } = await sim.run(tool.finished);
  assertEquals(code, 0);
  assertEquals(stdout.values.map(({ from, type, headers, data }) => [from.name, type, headers, data]), [
    ["a", "any", { key: "value" }, [["big", "18446744073709551616"]]],
    ["a", "any", {}, { base64: "AQID" }],
  ]);
});

test("listen reads a scope, and compressed payloads when it has that layer", async () => {
  const sim = new Simulator();
  const [a] = await form(sim, "a", { layers: [compression()] });
  const tool = start(sim, ["listen", "--scope", "jobs", "-n", "1", "--set", "layers.compression=on"]);
  await sim.until(() => a.view.members.length === 2);
  await sim.run(a.scope("jobs").send("done", "x".repeat(5000)));
  assertMatch((await sim.run(tool.finished)).stdout.text, /^\d\d:\d\d:\d\d a done "x{5000}"\n$/);
});

test("listen and send take a topic, and send says when nobody subscribes", async () => {
  const { sim, members: [a, b] } = await cluster();
  await sim.run(b.subscribe("room/1"));
  const listener = start(sim, ["listen", "--topic", "room/*", "--topic", "news", "-n", "2", "--name", "ear"]);
  await sim.until(() => a.view.members.length === 3);
  await sim.run(Promise.all([a.send("any", 0), a.send("any", 1, { topic: "other" })]));
  const sent = await muster(sim, ["send", "any", "2", "--topic", "room/1", "--json"]);
  assertEquals([sent.code, sent.stdout.values[0].map(({ member }) => member.name).sort()], [0, ["b", "ear"]]);
  await sim.run(a.send("any", 3, { topic: "news" }));
  assertMatch((await sim.run(listener.finished)).stdout.text, /^\S+ \S+ any on room\/1 2\n\S+ a any on news 3\n$/);
  const unheard = await muster(sim, ["send", "any", "4", "--topic", "news"]);
  assertEquals(unheard.code, 1);
  assertStringIncludes(unheard.stderr.text, `No member of this cluster subscribes to "news"`);
  for (const args of [["listen", "--topic", "a*"], ["send", "any", "--topic", "a/*"]]) {
    const refused = await muster(sim, args);
    assertEquals(refused.code, 2);
    assertStringIncludes(refused.stderr.text, `cannot have that "*"`);
  }
});

test("a listener whose output is not read skips messages, and holds up no sender", async () => {
  const { sim, members: [a] } = await cluster("a");
  const tool = start(sim, ["listen"]);
  await sim.until(() => a.view.members.length === 2);
  const unblock = tool.stdout.block();
  for (let i = 0; i < 14; i++) await sim.run(a.send("any", "x".repeat(1_000_000), { ack: "handled" }), { limit: 1000 });
  assert(tool.stdout.writableLength < 10_000_000);
  unblock();
  tool.interrupt();
  assertStringIncludes((await sim.run(tool.finished)).stderr.text, "Skipped 5 messages");
});

test("send delivers JSON, text and bytes, from an argument or from the input", async () => {
  const { sim, members: [a, b] } = await cluster();
  const got: unknown[] = [];
  a.on("any", ({ data, headers }) => got.push(data instanceof Uint8Array ? [...data] : headers.key ?? data));
  b.on("any", () => got.push("also b"));
  const send = async (args: string[], input?: string | Uint8Array) =>
    assertEquals((await muster(sim, ["send", "--to", "a", "any", ...args], { input })).code, 0);
  await send([`{"n": [1, 2]}`]);
  await send(["5", "--text"]);
  await send(["-"], "\ufeff[true]\r\n");
  await send(["-", "--bytes"], Uint8Array.of(0, 255));
  await send(["null", "-H", "key=a=b"]);
  assertEquals(got, [{ n: [1, 2] }, "5", [true], [0, 255], "a=b"]);
});

test("send says which member refused the data, and sends nothing that is not JSON", async () => {
  const { sim, members: [a] } = await cluster();
  const refused = await muster(sim, ["send", "said", `{"text": 5}`, "--json"]);
  assertEquals(refused.code, 1);
  assertEquals(refused.stdout.values[0].map(({ error }: { error: { code: string } }) => error.code), [
    "invalid-data",
    "invalid-data",
  ]);
  await sim.until(() => a.view.members.length === 2);
  const { views } = a.stats();
  const mistyped = await muster(sim, ["send", "said", "{text: hi}"]);
  assertEquals([mistyped.code, a.stats().views], [2, views]);
  assertStringIncludes(mistyped.stderr.text, "--text");
});

test("call asks the coordinator, one member or all", async () => {
  const { sim, members: [, b] } = await cluster();
  assertEquals((await muster(sim, ["call", "add", "[1, 2]"])).stdout.text, "3\n");
  assertEquals((await muster(sim, ["call", "add", "[4]", "--to", b.self.address, "--json"])).stdout.values, [4]);
  const all = await muster(sim, ["call", "add", "[5]", "--all"]);
  assertEquals([all.code, all.stdout.lines], [0, ["MEMBER  STATUS  RESULT", "a       ok      5", "b       ok      5"]]);
});

test("a call that fails, times out or names nobody has its own exit code and error", async () => {
  const { sim, members: [a] } = await cluster();
  a.scope("slow").handle("wait", forever);
  await join(sim, sim.channel({ name: "b" }));
  const outcome = async (...args: string[]) => {
    const { code, stderr } = await muster(sim, ["call", "--json", ...args]);
    return [code, stderr.values.at(-1).error.code];
  };
  assertEquals(await outcome("subtract"), [1, "unknown-method"]);
  assertEquals(await outcome("wait", "--scope", "slow", "--timeout", "2s"), [1, "timeout"]);
  assertEquals(await outcome("add", "[]", "--to", "nobody"), [3, "not-found"]);
  assertEquals(await outcome("add", "[]", "--to", "b"), [2, "usage"]);
});

test("two chats hear each other, and see each other come and go", async () => {
  const sim = new Simulator();
  const ann = start(sim, ["chat", "--name", "ann"]);
  await sim.until(() => ann.stdout.text.includes("alone"));
  const bob = await muster(sim, ["chat", "--name", "bob"], { input: "hello\r\n\nlast words" });
  assertEquals(bob.code, 0);
  assertMatch(bob.stdout.text, /^You are bob in "test", with ann\.[^\n]*\n$/);
  await sim.until(() => ann.stdout.text.includes("left"));
  ann.interrupt();
  assertEquals((await sim.run(ann.finished)).code, 0);
  assertEquals(ann.stdout.lines.slice(1), ["* bob joined", "bob: hello", "bob: last words", "* bob left"]);
});

test("no text from a peer puts a control character on the terminal", async () => {
  const sim = new Simulator();
  const peer = sim.channel({ name: HOSTILE, meta: { [HOSTILE]: HOSTILE } }, sim.host());
  peer.handle("echo", () => HOSTILE);
  peer.handle("fail", () => Promise.reject(new Error(HOSTILE)));
  await join(sim, peer);
  for (const format of [[], ["--json"]]) {
    const tools = [["chat"], ["listen"], ["members", "-w", "-v"]].map((args) => start(sim, [...args, ...format]));
    await sim.until(() => peer.view.members.length === 4);
    await sim.run(peer.send("said", { text: HOSTILE }, { ack: "handled", headers: { [HOSTILE]: HOSTILE } }));
    await sim.run(peer.send(HOSTILE, HOSTILE, { ack: "handled" }));
    tools.forEach((tool) => tool.interrupt());
    const runs = await sim.run(Promise.all(tools.map((tool) => tool.finished)));
    for (const args of [["echo"], ["fail"], ["fail", "--all"]]) {
      runs.push(await muster(sim, ["call", ...args, ...format]));
    }
    for (const { stdout, stderr } of runs) {
      const text = stdout.text + stderr.text;
      assert(text.includes("forged") && !CONTROL.test(text) && !/^forged/m.test(text), JSON.stringify(text));
    }
    if (format.length > 0) assertEquals(runs[3].stdout.values, [HOSTILE]);
  }
});

test("colour is for terminals, unless NO_COLOR is set", async () => {
  const { sim } = await cluster();
  const isColoured = async (options: Parameters<typeof muster>[2], ...flags: string[]) =>
    (await muster(sim, ["members", ...flags], options)).stdout.text.includes("\x1b[");
  assertEquals(await isColoured({ terminal: true }), true);
  assertEquals(await isColoured({}), false);
  assertEquals(await isColoured({ terminal: true, env: { NO_COLOR: "1" } }), false);
  assertEquals(await isColoured({ terminal: true }, "--json"), false);
});

test("reset-quorum names whom it would give up, and goes on only when told to", async () => {
  const sim = new Simulator();
  const [a, b, c] = await form(sim, "abc", { quorum: "majority" });
  const reset = (...flags: string[]) => muster(sim, ["reset-quorum", ...flags], { env: { MUSTER_QUORUM: "majority" } });
  assertStringIncludes((await reset("--yes")).stdout.lines[0], "nothing was changed");
  for (const lost of [b, c]) sim.crash(lost);
  await together(sim, a);
  assertStringIncludes((await muster(sim, ["members"])).stdout.lines[0], "waiting for b, c");
  const asked = await reset();
  assertEquals([asked.code, a.view.primary], [2, false]);
  assertMatch(asked.stderr.lines.join(" "), /waits for b, c.*--yes/);
  const { code, stdout } = await reset("--yes", "--json");
  assertEquals([code, stdout.values[0].missing, a.view.primary], [0, ["b", "c"], true]);
});

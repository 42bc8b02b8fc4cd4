import { test } from "node:test";
import { assertEquals } from "@std/assert";
import { request } from "node:http";
import { createInterface } from "node:readline";
import { type Instance, startGroup, until } from "./group.ts";

/** Subscribes over server-sent events. */
function subscribe({ url }: Instance, field: string) {
  const events: unknown[] = [];
  const query = encodeURIComponent(`subscription { said: ${field}(room: "a*") { n at } }`);
  const stream = request(`${url}/graphql?query=${query}`, { headers: { accept: "text/event-stream" } }, (response) => {
    createInterface(response).on("error", () => {}).on("line", (line) => {
      if (line.startsWith("data: {")) events.push(JSON.parse(line.slice(6)));
    });
  }).on("error", () => {}).end();
  return { events, end: () => stream.destroy() };
}

async function say({ url }: Instance, room: string, from: number, count: number) {
  const body = JSON.stringify({ query: `mutation { say(room: "${room}", from: ${from}, count: ${count}) }` });
  const headers = { "content-type": "application/json" };
  const response = await fetch(`${url}/graphql`, { method: "POST", headers, body });
  assertEquals(await response.json(), { data: { say: null } });
}

test("GraphQL subscriptions on three runtimes get every event, with its Date, before and after a kill", async (t) => {
  const instances = await startGroup(t, new URL("graphql_server.ts", import.meta.url));
  const [killed, ...survivors] = instances;
  let readers = instances.flatMap((instance) => [subscribe(instance, "yoga"), subscribe(instance, "engine")]);
  t.after(() => readers.forEach(({ end }) => end()));
  const allKnow = (among: Instance[], known: number) =>
    until(`${known} topics`, async () => {
      const stats = await Promise.all(among.map((instance) => instance.ask("topics")));
      return stats.every((topics) => topics === known);
    });
  const expected: unknown[] = [];
  async function publishAt(instance: Instance, count: number) {
    await say(instance, "ab", 0, 1);
    await say(instance, "a*", expected.length, count);
    for (let i = 0; i < count; i++) {
      expected.push({ data: { said: { n: expected.length, at: new Date(expected.length).toISOString() } } });
    }
    await until("the events", () => readers.every(({ events }) => events.length >= expected.length));
    for (const { events } of readers) assertEquals(events, expected);
  }

  await allKnow(instances, 6);
  for (const instance of instances) await publishAt(instance, 100);
  await killed.kill();
  readers = readers.slice(2);
  for (const instance of survivors) await publishAt(instance, 100);

  readers.forEach(({ end }) => end());
  await allKnow(survivors, 0);
  for (const instance of survivors) assertEquals(await instance.ask("errors"), []);
});

import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { type Instance, startGroup, until } from "./group.ts";

const PROGRAM = new URL("stores_server.ts", import.meta.url);

async function visit({ url }: Instance, path: string, cookie = "") {
  // A connection that is kept could be closed by an idle server just as it is used.
  const response = await fetch(url + path, { headers: { cookie, connection: "close" } });
  const { status, headers } = response;
  return { status, headers, text: await response.text(), cookie: headers.get("set-cookie")?.split(";")[0] };
}

const login = async (at: Instance, user: string) => (await visit(at, `/login/${user}`)).cookie!;
const userAt = async (at: Instance, cookie: string) => (await visit(at, "/user", cookie)).text;

/** How many of these requests, made all at once, each limiter lets through. */
function admitted(instances: Instance[], each: number): Promise<number[]> {
  return Promise.all(["/express", "/hono"].map(async (path) => {
    const visits = instances.flatMap((instance) => Array.from({ length: each }, () => visit(instance, path)));
    const statuses = (await Promise.all(visits)).map(({ status }) => status);
    assert(statuses.every((status) => status === 200 || status === 429), String(statuses));
    return statuses.filter((status) => status === 200).length;
  }));
}

async function checkSharing(instances: Instance[]): Promise<void> {
  for (const from of instances) {
    for (const to of instances.filter((other) => other !== from)) {
      const mark = `${from.runtime}-${to.runtime}-${instances.length}`;
      const cookie = await login(from, mark);
      assertEquals(await userAt(to, cookie), mark);
      const slow = visit(from, "/slow", cookie);
      await until("the slow request", () => from.ask("waiting"));
      assertEquals((await visit(to, "/logout", cookie)).text, "out");
      await from.ask("proceed");
      assertEquals([(await slow).text, await userAt(from, cookie)], [mark, "nobody"]);
      for (const cache of ["keyv5", "keyv6", "manager"]) {
        await from.ask("set", [cache, "key", { cache, mark }]);
        assertEquals(await to.ask("get", [cache, "key"]), { cache, mark });
      }
    }
  }
}

test("sessions, rate limits and caches on three runtimes outlive a kill, and sessions a full stop", async (t) => {
  const folder = mkdtempSync(join(tmpdir(), "muster-stores-"));
  let instances: Instance[] = [];
  try {
    instances = await startGroup(t, PROGRAM, { settings: { quorum: 2, folder } });
    const [killed, ...survivors] = instances;
    await checkSharing(instances);
    const began = Date.now();
    assertEquals(await admitted(instances, 4), [12, 12]);
    const counted = Date.now();
    const ann = await login(killed, "ann");
    await killed.ask("set", ["keyv6", "last", "words"]);

    await killed.kill();
    assertEquals(await admitted(survivors, 10), [8, 8]);
    for (const instance of survivors) {
      assertEquals([await userAt(instance, ann), await instance.ask("get", ["keyv6", "last"])], ["ann", "words"]);
      const reset = Number((await visit(instance, "/express")).headers.get("x-ratelimit-reset")) * 1000 - 3_600_000;
      assert(reset > began - 60_000 && reset < counted + 60_000, `the window began ${reset - began} ms after`);
    }
    await checkSharing(survivors);
    const bob = await login(survivors[0], "bob");
    assertEquals((await visit(survivors[1], "/logout", bob)).text, "out");
    for (const instance of survivors) {
      assertEquals([await instance.ask("errors"), await instance.ask("logged")], [[], []]);
    }

    await Promise.all(survivors.map((instance) => instance.kill()));
    instances = await startGroup(t, PROGRAM, { runtimes: ["bun"], settings: { folder } });
    assertEquals([await userAt(instances[0], ann), await userAt(instances[0], bob)], ["ann", "nobody"]);
  } finally {
    await Promise.all(instances.map((instance) => instance.kill()));
    rmSync(folder, { recursive: true, force: true });
  }
});

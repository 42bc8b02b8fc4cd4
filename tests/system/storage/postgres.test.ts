import { after, test } from "node:test";
import { assert, assertEquals, assertRejects } from "@std/assert";
import { join } from "node:path";
import pg from "pg";
import { checkStorage, fileStorage, postgresStorage } from "../../../entries/storage.ts";
import { MusterError } from "../../../src/base/errors.ts";
import { StoredLog } from "../../../src/storage/log.ts";
import { inFolder, local } from "../../cli/shell.ts";
import { BLOCK, bytes, loaded } from "../../storage/logs.ts";
import { startPostgres, WITHOUT_POSTGRES as skip } from "../../support/postgres.ts";

// With these settings, a commit that does not ask to wait for the disk stays in memory for ten seconds.
const server = skip ? undefined : await startPostgres({ synchronous_commit: "off", wal_writer_delay: "10s" });
after(() => server?.close());

function connect(t) {
  const pool = new pg.Pool({ connectionString: server.url });
  t.after(() => pool.end());
  return pool;
}

test("the storage in PostgreSQL conforms, and no key or value is part of a statement", { skip }, async (t) => {
  const pool = connect(t);
  const statements = new Set();
  const rowsOnly = { query: async (text, values) => (statements.add(text), (await pool.query(text, values)).rows) };
  await checkStorage(postgresStorage(rowsOnly), postgresStorage(connect(t)));
  assert(statements.size <= 6, [...statements].join("\n"));
});

test("members that race make one table, and reading makes none", { skip }, async (t) => {
  const pool = connect(t);
  await Promise.all(Array.from({ length: 8 }, () => pool.query("SELECT pg_sleep(0.01)")));
  for (const table of ["race_1", "race_2", "public.order"]) {
    const storage = postgresStorage(pool, { table });
    assertEquals([await storage.read("a"), await storage.list("")], [undefined, []]);
    assertEquals((await pool.query("SELECT to_regclass($1) AS found", [table])).rows, [{ found: null }]);
    await Promise.all(Array.from({ length: 8 }, (_, i) => storage.write(`${i}`, bytes(""), undefined)));
    assertEquals((await storage.list("")).length, 8);
  }
});

test("a table that the user may not read is an error, and not an empty storage", { skip }, async (t) => {
  await connect(t).query("CREATE ROLE guest LOGIN; CREATE TABLE private (key text, revision text, value bytea)");
  const guest = new pg.Pool({ connectionString: server.url.replace("muster@", "guest@") });
  t.after(() => guest.end());
  await assertRejects(() => postgresStorage(guest, { table: "private" }).read("a"), MusterError, "permission denied");
});

test("a write outlasts a crash of a server that commits lazily, and a plain pool goes on", { skip }, async (t) => {
  const storage = postgresStorage(connect(t), { table: "crashing" });
  const revision = await storage.write("a", bytes("kept"), undefined);
  await server.crash();
  assertEquals((await assertRejects(() => storage.read("a"), MusterError, "crashing")).code, "storage-failed");
  await server.start();
  assertEquals(await storage.read("a"), { value: bytes("kept"), revision });
});

test("the command moves a storage from PostgreSQL to a folder", { skip }, (t) =>
  inFolder(async (folder) => {
    const writer = await new StoredLog(postgresStorage(connect(t), { table: "moved" }), BLOCK).takeOver();
    await writer.append(bytes("A"), bytes("a"));
    const [file, data] = [join(folder, "backup"), join(folder, "data")];
    assertEquals((await local(["storage", "export", server.url, file, "--table", "moved"])).stderr.text, "");
    assertEquals((await local(["storage", "import", data, file])).stderr.text, "");
    assertEquals(await loaded(fileStorage(data)), ["segment:A:a"]);
  }));

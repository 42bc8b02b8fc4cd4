import { createReadStream, statSync } from "node:fs";
import { open, rm } from "node:fs/promises";
import { explainFileError } from "../../adapters/config_sources.ts";
import { codeOf } from "../../adapters/failures.ts";
import { allEnded } from "../../adapters/storage/syncing.ts";
import { checkName } from "../../src/base/plain_checks.ts";
import { blockOfKey, HEAD_NAME, logPrefix } from "../../src/storage/log_format.ts";
import { sameBytes } from "../../src/storage/log_records.ts";
import { encodeRecord, parseRecord } from "../../src/storage/record.ts";
import type { Storage } from "../../src/storage/storage.ts";
import { CommandError, Exit } from "../exit.ts";
import type { Invocation } from "../invocation.ts";
import { ArchiveWriter, readArchive } from "../storage/archive.ts";
import { withStorage } from "../storage/place.ts";
import { type Holding, type RecordSink, survey } from "../storage/survey.ts";
import { counted, table, type Text } from "../terminal.ts";

const BATCH = { records: 32, bytes: 8 * 1024 * 1024 } as const;

interface Imported {
  readonly key: string;
  readonly record: Uint8Array;
}

interface StorageFlags {
  readonly table?: string;
  readonly prefix?: string;
  readonly cluster?: string;
}

/** Prints a line for each block, and for each group of other keys. */
export async function listStorage(invocation: Invocation, place: string, flags: StorageFlags): Promise<void> {
  const holdings = await surveyOf(invocation, place, flags);
  const rows = holdings.map(({ kind, name, cluster, records, bytes, faults }): Text[] => {
    return [kind, name, cluster ?? "", `${records}`, `${bytes}`, ["red", faults.length > 0 ? "damaged" : ""]];
  });
  invocation.terminal.result(holdings, ...table(["KIND", "NAME", "CLUSTER", "RECORDS", "BYTES", "STATUS"], rows));
}

/** Reads every record that a load would, and prints each fault. */
export async function checkStored(invocation: Invocation, place: string, flags: StorageFlags): Promise<number> {
  const holdings = await surveyOf(invocation, place, flags);
  const [faults, torn] = [holdings.flatMap((it) => it.faults), holdings.flatMap((it) => it.torn)];
  const records = recordsIn(holdings);
  invocation.terminal.result(
    { records, faults, torn },
    ...torn.map((key): Text[] => [["dim", `The write of "${key}" never finished, and a load drops it`]]),
    ...faults.map((fault): Text[] => [["red", fault]]),
    [`Read ${counted(records, "record")}, and found ${
      faults.length > 0 ? counted(faults.length, "fault") : "no fault"
    }`],
  );
  return faults.length > 0 ? Exit.failed : Exit.ok;
}

/** Copies all that a load would read into a new file, which it leaves behind only if that is whole. */
export async function exportStorage(
  invocation: Invocation,
  place: string,
  path: string,
  flags: StorageFlags,
): Promise<void> {
  if (path === "-") throw new CommandError("usage", "An export goes to a file, not to standard output: name one");
  const file = await open(path, "wx", 0o600).catch((error) => {
    const reason = codeOf(error) === "EEXIST" ? "it exists. Use another name" : explainFileError(error);
    throw new CommandError("failed", `Cannot write ${path}: ${reason}`);
  });
  let whole = false;
  try {
    const archive = new ArchiveWriter(file);
    await archive.begin();
    const holdings = await surveyOf(invocation, place, flags, archive);
    const damaged = holdings.find(({ faults }) => faults.length > 0);
    if (damaged) {
      throw new CommandError(
        "failed",
        `${damaged.faults[0]}. Nothing was exported: choose what is sound with --prefix`,
      );
    }
    await archive.end();
    whole = true;
    const records = recordsIn(holdings);
    invocation.terminal.result({ file: path, records }, [`Exported ${counted(records, "record")} to ${path}`]);
  } finally {
    await file.close();
    if (!whole) await rm(path);
  }
}

/** Stores an export, once all of it has been checked. It replaces nothing, and a second run finishes a broken one. */
export async function importStorage(
  invocation: Invocation,
  place: string,
  path: string,
  flags: StorageFlags,
): Promise<void> {
  if (flags.cluster !== undefined) checkName("cluster", flags.cluster);
  const records = await withStorage(invocation.host, place, flags.table, async (storage, label) => {
    const taken = (key: string) =>
      new CommandError("failed", `There is already a "${key}" in ${label}: import into a new folder or table`);
    const keys = new Set<string>();
    /** The revision to write at, or false if the record is there already. */
    const vacancy = async (key: string, record: Uint8Array) => {
      const stored = await storage.read(key);
      if (!stored) return undefined;
      if (sameBytes(stored.value, record)) return false;
      if (sameBytes(stored.value, record.subarray(0, stored.value.length)) && !parseRecord(stored.value, key)) {
        return stored.revision;
      }
      throw taken(key);
    };
    for await (const { key, record } of recordsOf(path, flags.cluster)) {
      await vacancy(key, record);
      keys.add(key);
    }
    const stranger = await otherKeyOfBlocks(storage, keys);
    if (stranger !== undefined) throw taken(stranger);
    for await (const batch of batchesOf(recordsOf(path, flags.cluster))) {
      await allEnded(batch.map(async ({ key, record }) => {
        const revision = await vacancy(key, record);
        if (revision !== false && await storage.write(key, record, revision) === undefined) throw taken(key);
      }));
    }
    return keys.size;
  });
  invocation.terminal.result({ file: path, records }, [`Imported ${counted(records, "record")} from ${path}`]);
}

function surveyOf({ host }: Invocation, place: string, flags: StorageFlags, sink?: RecordSink): Promise<Holding[]> {
  return withStorage(host, place, flags.table, async (storage, label) => {
    const holdings = await survey(storage, flags.prefix ?? "", sink);
    if (holdings.length > 0) return holdings;
    throw new CommandError(
      "not-found",
      `Nothing is stored in ${label}${flags.prefix ? ` under "${flags.prefix}"` : ""}`,
    );
  });
}

function recordsIn(holdings: readonly Holding[]): number {
  return holdings.reduce((sum, { records }) => sum + records, 0);
}

async function* recordsOf(path: string, cluster?: string): AsyncGenerator<Imported> {
  try {
    if (!statSync(path).isFile()) throw new CommandError("usage", `${path} is not a file, which an import reads twice`);
    for await (const record of readArchive(createReadStream(path, { highWaterMark: 1 << 20 }), path)) {
      const { key, payload } = record;
      yield { key, record: encodeRecord({ cluster: cluster ?? record.cluster, key }, payload) };
    }
  } catch (error) {
    throw error instanceof CommandError
      ? error
      : new CommandError("failed", `Cannot read ${path}: ${explainFileError(error)}`);
  }
}

/** Records that may be written side by side. A block's head waits for the rest, or half an import might be loaded. */
async function* batchesOf(records: AsyncIterable<Imported>): AsyncGenerator<Imported[]> {
  let [batch, bytes] = [[] as Imported[], 0];
  for await (const next of records) {
    if (batch.length >= BATCH.records || bytes >= BATCH.bytes || next.key.endsWith(`/${HEAD_NAME}`)) {
      yield batch;
      [batch, bytes] = [[], 0];
    }
    batch.push(next);
    bytes += next.record.length;
  }
  yield batch;
}

/** A key that would become part of an imported block. */
async function otherKeyOfBlocks(storage: Storage, keys: ReadonlySet<string>): Promise<string | undefined> {
  const blocks = [...keys].map(blockOfKey).filter((block) => block !== undefined);
  for (const prefix of new Set(blocks.map(logPrefix))) {
    const other = (await storage.list(prefix)).find(({ key }) => !keys.has(key));
    if (other) return other.key;
  }
}

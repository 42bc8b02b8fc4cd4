/** Reads all that a storage holds, as a starting group would, but without writing. A group may be running meanwhile. */
import { MusterError } from "../../src/base/errors.ts";
import { ID_KEY } from "../../src/storage/identity.ts";
import { textOfKeyPart } from "../../src/storage/keys.ts";
import { StoredLog } from "../../src/storage/log.ts";
import { blockOfKey, HEAD_NAME, logPrefix } from "../../src/storage/log_format.ts";
import { LogMovedError } from "../../src/storage/log_reader.ts";
import { decodeRecord, parseRecord } from "../../src/storage/record.ts";
import type { Storage } from "../../src/storage/storage.ts";

const MOST_LOADS = 10;

/** A block, or the other keys that are alike up to their last slash. */
export interface Holding {
  readonly kind: string;
  readonly name: string;
  /** What all its keys start with. */
  readonly prefix: string;
  cluster?: string;
  records: number;
  bytes: number;
  /** Keys whose write never finished. A load drops them. */
  torn: string[];
  faults: string[];
}

/** Takes the records that a load needs. A block's head comes after the rest, so that half of a copy is never a log. */
export interface RecordSink {
  add(key: string, record: Uint8Array): Promise<void>;
  /** Returns the function that takes back all that is added after this. */
  mark(): () => Promise<void>;
}

export async function survey(storage: Storage, prefix: string, sink?: RecordSink): Promise<Holding[]> {
  const groups = new Map<string, string[]>();
  for (const key of (await storage.list(prefix)).map(({ key }) => key).sort()) {
    const group = key.slice(0, key.lastIndexOf("/") + 1) || key;
    (groups.get(group) ?? groups.set(group, []).get(group)!).push(key);
  }
  const holdings: Holding[] = [];
  for (const [prefix, keys] of groups) {
    const block = blockOfKey(keys[0]);
    const [kind, ...rest] = prefix.replace(/\/$/, "").split("/").map(textOfKeyPart);
    const holding = { ...block ?? { kind, name: rest.join("/") }, prefix, records: 0, bytes: 0, torn: [], faults: [] };
    if (block) await surveyBlock(storage, holding, keys, sink);
    // A copy is another storage, and gets an id of its own.
    else await surveyRecords(storage, holding, keys, prefix === ID_KEY ? undefined : sink);
    if (prefix !== ID_KEY || holding.faults.length > 0) holdings.push(holding);
  }
  return holdings;
}

async function surveyRecords(storage: Storage, holding: Holding, keys: string[], sink?: RecordSink): Promise<void> {
  for (const key of keys) {
    await noting(holding, async () => {
      const stored = await storage.read(key);
      if (!stored) return;
      const record = parseRecord(stored.value, key);
      if (!record) return void holding.torn.push(key);
      decodeRecord({ cluster: holding.cluster ??= record.cluster, key }, stored.value);
      await count(holding, key, stored.value, sink);
    });
  }
}

async function surveyBlock(storage: Storage, holding: Holding, keys: string[], sink?: RecordSink): Promise<void> {
  const headKey = logPrefix(holding) + HEAD_NAME;
  const takeBack = sink?.mark();
  for (let attempt = 1;; attempt++) {
    try {
      await noting(holding, () => loadBlock(storage, holding, headKey, sink));
      break;
    } catch (error) {
      if (!(error instanceof LogMovedError) || attempt === MOST_LOADS) throw error;
      Object.assign(holding, { records: 0, bytes: 0, torn: [] });
      await takeBack?.();
    }
  }
  if (holding.faults.length === 0) return;
  // A load stops at the first fault.
  Object.assign(holding, { records: 0, bytes: 0 });
  await surveyRecords(storage, holding, keys);
  holding.torn = [];
}

async function loadBlock(storage: Storage, holding: Holding, headKey: string, sink?: RecordSink): Promise<void> {
  let head = (await storage.read(headKey))?.value;
  const cluster = holding.cluster = head && parseRecord(head, headKey)?.cluster;
  let latestHead = head;
  const watched: Storage = {
    ...storage,
    async list(prefix) {
      // The load goes by the head that it read just before its list.
      head = latestHead;
      return await storage.list(prefix);
    },
    async read(key) {
      const stored = await storage.read(key);
      if (key === headKey) latestHead = stored?.value;
      else if (stored && !parseRecord(stored.value, key)) holding.torn.push(key);
      else if (stored) await count(holding, key, stored.value, sink);
      return stored;
    },
  };
  for await (const _ of new StoredLog(watched, { ...holding, cluster: cluster ?? "" }).load());
  if (head && cluster !== undefined) await count(holding, headKey, head, sink);
  else if (head) holding.torn.push(headKey);
}

async function count(holding: Holding, key: string, record: Uint8Array, sink?: RecordSink): Promise<void> {
  holding.records++;
  holding.bytes += record.length;
  await sink?.add(key, record);
}

async function noting(holding: Holding, work: () => Promise<void>): Promise<void> {
  try {
    await work();
  } catch (error) {
    if (!(error instanceof MusterError && error.code === "storage-invalid")) throw error;
    const fault = error.message.replace(/\. Restore the storage .*$/, "");
    if (!holding.faults.includes(fault)) holding.faults.push(fault);
  }
}

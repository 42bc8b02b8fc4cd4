import { MusterError } from "../base/errors.ts";
import { decodeRecord, encodeRecord } from "./record.ts";
import type { Storage, StorageCallOptions } from "./storage.ts";

export const ID_KEY = "id";

const PLACE = { cluster: "", key: ID_KEY };
const MOST_ATTEMPTS = 8;

/**
 * The id that a storage keeps in itself, by which members tell whether they name the same one. A storage that has none
 * gets `proposal`, which the caller draws at random.
 */
export async function storageId(storage: Storage, proposal: string, options?: StorageCallOptions): Promise<string> {
  for (let attempt = 0; attempt < MOST_ATTEMPTS; attempt++) {
    const stored = await storage.read(ID_KEY, options);
    const id = stored && decodeRecord(PLACE, stored.value);
    if (id) return new TextDecoder().decode(id);
    const record = encodeRecord(PLACE, new TextEncoder().encode(proposal));
    if (await storage.write(ID_KEY, record, stored?.revision, options) !== undefined) return proposal;
  }
  throw new MusterError("storage-failed", "The storage refuses every write of its id: test it with checkStorage");
}

import { MusterError } from "../../../src/base/errors.ts";
import { StoredLog } from "../../../src/storage/log.ts";
import { sameBytes } from "../../../src/storage/log_records.ts";
import { memoryStorage } from "../../../src/storage/memory.ts";
import { encodeRecord, parseRecord } from "../../../src/storage/record.ts";
import { BLOCK, bytes, loaded, PREFIX } from "../../storage/logs.ts";
import { assert, assertEquals } from "../../support/assert.ts";
import { concat, type Target } from "../fuzzer.ts";

/**
 * An input replaces one record of a log. Its first byte picks the record, and says whether the rest is the record, or a
 * payload that gets a sound envelope, since mutations hardly ever pass a checksum.
 */
export default async (): Promise<Target> => {
  const original = memoryStorage();
  const log = new StoredLog(original, BLOCK);
  const first = await log.takeOver();
  await first.replace(bytes("S"), [bytes("x"), bytes("y")]);
  await first.append(bytes("A"), bytes("a"));
  const second = await log.takeOver();
  for (const word of "bc") await second.append(bytes("H"), bytes(word));
  const whole = await loaded(original);
  const keys = (await original.list("")).map(({ key }) => key);
  const records = await Promise.all(keys.map(async (key) => (await original.read(key))!.value));

  return {
    share: 0.3,
    samples: records.flatMap((record, i) => [
      concat(Uint8Array.of(2 * i), record),
      concat(Uint8Array.of(2 * i + 1), parseRecord(record, "")!.payload),
    ]),
    async run(input) {
      const [index, enveloped, rest] = [(input[0] >> 1) % keys.length, input[0] & 1, input.subarray(1)];
      const changed = enveloped ? encodeRecord({ cluster: BLOCK.cluster, key: keys[index] }, rest) : rest;
      const storage = memoryStorage();
      for (const [i, key] of keys.entries()) await storage.write(key, i === index ? changed : records[i], undefined);
      const refuse = (error: unknown) => {
        if (!(error instanceof MusterError && error.code === "storage-invalid")) throw error;
      };
      const words = await loaded(storage).catch(refuse);
      const writer = await new StoredLog(storage, BLOCK).takeOver().catch(refuse);
      if (!words) return false;
      assert(writer, "a log that loads cannot be taken over");
      assertEquals(await loaded(storage), words);
      if (!enveloped && !sameBytes(changed, records[index])) {
        assertEquals(keys[index], `${PREFIX}log-2-2`, "damage passed for a torn last write");
        assertEquals(words, whole.slice(0, -1));
      }
      return true;
    },
  };
};

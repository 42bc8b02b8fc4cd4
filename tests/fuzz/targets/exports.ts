import { CommandError } from "../../../cli/exit.ts";
import { ArchiveWriter, readArchive } from "../../../cli/storage/archive.ts";
import { encodeRecord } from "../../../src/storage/record.ts";
import { bytes, text } from "../../storage/logs.ts";
import { assertEquals } from "../../support/assert.ts";
import { below, concat, type Target } from "../fuzzer.ts";

export default async (): Promise<Target> => {
  const keys = ["a", "actors/cart/zoë"];
  const written: Uint8Array[] = [];
  const file = { write: (line) => (written.push(line), { bytesWritten: line.length }), datasync() {} };
  const archive = new ArchiveWriter(file);
  await archive.begin();
  for (const key of keys) await archive.add(key, encodeRecord({ cluster: "shop", key }, bytes(key)));
  await archive.end();

  return {
    share: 0.3,
    samples: [concat(...written)],
    async run(input, random) {
      const split = 1 + below(random, input.length);
      const found = [];
      try {
        for await (const { payload } of readArchive([input.subarray(0, split), input.subarray(split)], "it")) {
          found.push(text(payload));
        }
      } catch (error) {
        if (error instanceof CommandError) return false;
        throw error;
      }
      assertEquals(found, keys);
      return true;
    },
  };
};

/** Adds one to a number in a folder, again and again, and prints each number that it is told it has stored. */
import { writeSync } from "node:fs";
import process from "node:process";
import { fileStorage } from "../../../entries/storage.ts";

const storage = fileStorage(process.argv[2]);
const encode = (number: number) => new TextEncoder().encode(`${number}`.padEnd(5000));
process.stdin.on("end", () => process.exit()).resume();

for (;;) {
  const stored = (await storage.read("number"))!;
  const next = Number(new TextDecoder().decode(stored.value)) + 1;
  if (await storage.write("number", encode(next), stored.revision)) writeSync(1, `number ${next}\n`);

  // A key that comes and goes. Whoever has deleted a revision says so, and no two may.
  const token = await storage.read("token");
  if (!token) await storage.write("token", encode(0), undefined);
  else if (
    await (next % 2 ? storage.delete("token", token.revision) : storage.write("token", encode(0), token.revision))
  ) {
    writeSync(1, `token ${token.revision}\n`);
  }
}

import { test } from "node:test";
import { assert, assertEquals } from "@std/assert";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { fileStorage } from "../../../entries/storage.ts";
import { inFolder } from "../../cli/shell.ts";
import { bytes, text } from "../../storage/logs.ts";
import { RUNTIMES, spawnFile } from "../../support/runtimes.ts";

test("processes of all runtimes that race, stall and die in one folder never both win a revision", () =>
  inFolder(async (folder) => {
    const storage = fileStorage(folder);
    await storage.write("number", bytes("0"), undefined);
    const wins: string[] = [];
    let errors = "";
    const contenders = RUNTIMES.map((runtime) => {
      const flags = { deno: [`--allow-read=${folder}`, `--allow-write=${folder}`] };
      const child = spawnFile(runtime, new URL("contender.ts", import.meta.url), [folder], { flags });
      const contender = { child, wins: 0, ended: once(child, "close") };
      createInterface(child.stdout).on("line", (line) => (wins.push(line), contender.wins++));
      child.stderr.on("data", (chunk) => errors += chunk);
      return contender;
    });
    const winsOf = async (contender, more: number) => {
      for (const goal = contender.wins + more; contender.wins < goal; await sleep(2)) assertEquals(errors, "");
    };
    try {
      // Each is stopped wherever it is, and the others go on for long enough to make all that it knows stale.
      for (let round = 0; round < 30; round++) {
        const [stopped, next] = [contenders[round % 3], contenders[(round + 1) % 3]];
        stopped.child.kill("SIGSTOP");
        await winsOf(next, 4);
        stopped.child.kill("SIGCONT");
      }
    } finally {
      for (const { child } of contenders) child.kill("SIGKILL");
      await Promise.all(contenders.map(({ ended }) => ended));
    }
    assertEquals(errors, "");
    assertEquals(wins.length, new Set(wins).size);
    const told = wins.filter((line) => line.startsWith("number")).length;
    const stored = Number(text((await storage.read("number")).value));
    assert(stored >= told && stored <= told + 3, `${told} increments were confirmed, and ${stored} are stored`);
  }));

/** Runs seeded simulations of a group under faults, and checks every guarantee on each. */
import process from "node:process";
import { parseArgs } from "node:util";
import { describeFailure, runSeed } from "../tests/testing/soak/run.ts";

const USAGE = `Usage: npm run soak -- [COUNT] [--from SEED] [--trace] [--frames]

  COUNT        how many seeds to run (default 1000)
  --from SEED  the first seed (default 1)
  --trace      print every fault, view, send and delivery
  --frames     print every frame as well`;

function wholeNumber(name: string, text: string, least: number): number {
  if (/^\d{1,15}$/.test(text) && Number(text) >= least) return Number(text);
  throw new Error(`${name} is a whole number from ${least} up, not "${text}"`);
}

function readArguments(): { count: number; from: number; trace: boolean; frames: boolean } {
  try {
    const flag = { type: "boolean" } as const;
    const { values, positionals } = parseArgs({
      allowPositionals: true,
      options: { from: { type: "string" }, trace: flag, frames: flag, help: flag },
    });
    if (values.help) {
      console.log(USAGE);
      process.exit(0);
    }
    if (positionals.length > 1) throw new Error(`Unexpected argument "${positionals[1]}"`);
    return {
      count: wholeNumber("COUNT", positionals[0] ?? "1000", 1),
      from: wholeNumber("--from", values.from ?? "1", 0),
      trace: Boolean(values.trace || values.frames),
      frames: Boolean(values.frames),
    };
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${USAGE}`);
    process.exit(2);
  }
}

const { count, from, trace, frames } = readArguments();
const startedAt = performance.now();
const totals = { failed: 0, views: 0, deliveries: 0 };
for (let done = 1; done <= count; done++) {
  const seed = from + done - 1;
  const { history, violations } = await runSeed(seed, { trace: trace ? console.log : undefined, frames });
  for (const { kind } of history.members.flatMap(({ events }) => events)) {
    if (kind === "view") totals.views++;
    else if (kind === "deliver") totals.deliveries++;
  }
  if (violations.length > 0) {
    totals.failed++;
    console.log(describeFailure(seed, violations));
  }
  if (done % 1000 === 0 || done === count) {
    const seconds = ((performance.now() - startedAt) / 1000).toFixed(1);
    const { failed, views, deliveries } = totals;
    console.log(`Seeds ${from} to ${seed}: ${failed} failed, ${views} views, ${deliveries} deliveries, ${seconds} s`);
  }
}
process.exitCode = totals.failed > 0 ? 1 : 0;

/** Runs seeded simulations of a group under faults, and checks every guarantee on each. */
import process from "node:process";
import { parseArgs } from "node:util";
import { exemptShare } from "../tests/testing/soak/exemptions.ts";
import { describeFailure, SUITES } from "../tests/testing/soak/suites.ts";

const USAGE = `Usage: npm run soak -- [SUITE] [COUNT] [--from SEED] [--trace] [--frames]

  SUITE        ${Object.keys(SUITES).join(", ")} (default: the first)
  COUNT        how many seeds to run (default 1000)
  --from SEED  the first seed (default 1)
  --trace      print every fault, view, send and delivery
  --frames     print every frame as well`;

function wholeNumber(name: string, text: string, least: number): number {
  if (/^\d{1,15}$/.test(text) && Number(text) >= least) return Number(text);
  throw new Error(`${name} is a whole number from ${least} up, not "${text}"`);
}

function readArguments(): { suite: string; count: number; from: number; trace: boolean; frames: boolean } {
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
    const suite = /^[a-z]/i.test(positionals[0] ?? "") ? positionals.shift()! : Object.keys(SUITES)[0];
    if (!Object.hasOwn(SUITES, suite)) throw new Error(`There is no suite "${suite}"`);
    if (positionals.length > 1) throw new Error(`Unexpected argument "${positionals[1]}"`);
    return {
      suite,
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

const { suite, count, from, trace, frames } = readArguments();
const { runSeed } = await SUITES[suite]();
const startedAt = performance.now();
const totals = new Map<string, number>();
let failed = 0;
for (let done = 1; done <= count; done++) {
  const seed = from + done - 1;
  const { violations, counts = {} } = await runSeed(seed, { trace: trace ? console.log : undefined, frames });
  for (const [what, times] of Object.entries(counts)) totals.set(what, (totals.get(what) ?? 0) + times);
  if (violations.length > 0) {
    failed++;
    console.log(describeFailure(suite, seed, violations));
  }
  if (done % 1000 === 0 || done === count) {
    console.log(`Seeds ${from} to ${seed}: ${failed} failed, ${((performance.now() - startedAt) / 1000).toFixed(1)} s`);
  }
}
for (const what of [...totals.keys()].sort()) console.log(`${String(totals.get(what)).padStart(10)}  ${what}`);
const exempt = exemptShare(totals);
if (exempt) console.log(exempt.text);
// A few seeds, as in a replay, say nothing about the share.
process.exitCode = failed > 0 || (exempt?.excessive && count >= 100) ? 1 : 0;

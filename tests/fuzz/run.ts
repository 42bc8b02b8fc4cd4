/** `npm run fuzz -- [COUNT] [--target NAME]... [--seed N]` shares COUNT inputs among the targets. */
import process from "node:process";
import { parseArgs } from "node:util";
import { fuzz, loadTarget, targetNames } from "./fuzzer.ts";

/** No input is longer than 64 KiB, so either of these means runaway work or memory. */
const SLOW_MS = 2000;
const PEAK_MIB = 1024;

function usage(problem: string): never {
  console.error(`${problem}\nUsage: npm run fuzz -- [COUNT] [--target ${targetNames().join("|")}]... [--seed N]`);
  process.exit(2);
}

function parse() {
  try {
    const options = { target: { type: "string", multiple: true }, seed: { type: "string" } } as const;
    return parseArgs({ options, allowPositionals: true });
  } catch (error) {
    usage((error as Error).message);
  }
}

const { values, positionals } = parse();
const count = Number(positionals[0]?.replaceAll("_", "") ?? 10_000_000);
const seed = Number(values.seed ?? Math.floor(Math.random() * 2 ** 31));
const names = values.target ?? targetNames();
if (!Number.isSafeInteger(count) || count < 1 || positionals.length > 1) usage("COUNT is one whole number above 0");
if (!Number.isSafeInteger(seed)) usage("The seed is a whole number");
for (const name of names) if (!targetNames().includes(name)) usage(`There is no target "${name}"`);

const targets = await Promise.all(names.map(async (name) => ({ name, target: await loadTarget(name) })));
const shares = targets.reduce((sum, { target }) => sum + (target.share ?? 1), 0);
console.log(`Seed ${seed}, ${count} inputs for ${names.length} targets`);
let failures = 0;
for (const { name, target } of targets) {
  const inputs = Math.ceil(count * ((target.share ?? 1) / shares));
  // The name goes out first, so that a hang shows where it is.
  process.stdout.write(name.padEnd(16));
  const startedMs = performance.now();
  try {
    const { accepted, refused, slowestMs } = await fuzz(name, target, inputs, seed);
    const peakMib = Math.round(process.resourceUsage().maxRSS / 1024);
    const seconds = ((performance.now() - startedMs) / 1000).toFixed(1);
    console.log(
      `${accepted} accepted, ${refused} refused, ${seconds} s, slowest ${slowestMs.toFixed(1)} ms, peak ${peakMib} MiB`,
    );
    if (slowestMs > SLOW_MS || peakMib > PEAK_MIB) {
      throw new Error(`Over ${SLOW_MS} ms for an input or ${PEAK_MIB} MiB`);
    }
  } catch (error) {
    console.log(error);
    failures++;
  }
}
console.log(failures === 0 ? `${count} inputs, no failure` : `${failures} targets failed`);
process.exitCode = failures === 0 ? 0 : 1;

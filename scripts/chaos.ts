/** Kills, stalls and restarts real processes of all three runtimes under load, and checks every guarantee. */
import process from "node:process";
import { parseArgs } from "node:util";
import { type ChaosOptions, runChaos } from "../tests/system/hosts/chaos.ts";

/** The whole history is checked at the end, and a longer one outgrows Node's heap. */
const MAX_SECONDS = 1200;
const USAGE = `Usage: npm run chaos -- [SECONDS] [--transport tcp|udp] [--seed N]

  SECONDS      how long to go on, up to ${MAX_SECONDS} (default 600); judging the heaps takes about 60
  --transport  default tcp
  --seed N     fixes the choice of faults, but not their timing (default: random)`;

function readArguments(): ChaosOptions {
  try {
    const { values, positionals } = parseArgs({
      allowPositionals: true,
      options: { transport: { type: "string" }, seed: { type: "string" }, help: { type: "boolean" } },
    });
    if (values.help) {
      console.log(USAGE);
      process.exit(0);
    }
    const { transport = "tcp", seed = String(Math.floor(Math.random() * 2 ** 31)) } = values;
    const [seconds = "600", extra] = positionals;
    if (extra !== undefined) throw new Error(`Unexpected argument "${extra}"`);
    if (!(Number(seconds) >= 1 && Number(seconds) <= MAX_SECONDS)) throw new Error(`SECONDS cannot be "${seconds}"`);
    if (transport !== "tcp" && transport !== "udp") throw new Error(`There is no transport "${transport}"`);
    if (!/^\d{1,10}$/.test(seed)) throw new Error(`The seed is a whole number, not "${seed}"`);
    return { seconds: Number(seconds), transport, seed: Number(seed), say: console.log };
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${USAGE}`);
    process.exit(2);
  }
}

const options = readArguments();
console.log(`Six members over ${options.transport}, with a secret, for ${options.seconds} s. Seed ${options.seed}`);
const counts = await runChaos(options);
for (const what of Object.keys(counts).sort()) console.log(`${String(counts[what]).padStart(10)}  ${what}`);
console.log("No guarantee was broken");

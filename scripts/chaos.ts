/** Kills, stalls, cuts off and restarts real processes of all three runtimes under load, and checks every guarantee. */
import process from "node:process";
import { parseArgs } from "node:util";
import { type ChaosOptions, JUDGED_SECONDS, runChaos } from "../tests/system/hosts/chaos.ts";
import { skipWithoutLan } from "../tests/system/hosts/lan.ts";

/** A transport's whole history is checked at its end, and a longer one outgrows Node's heap. */
const MAX_SECONDS = 1200;
const MAX_RATE = 130;
const USAGE = `Usage: npm run chaos -- [SECONDS] [--transport tcp|udp] [--rate N] [--seed N] [--loopback]

  SECONDS      how long the faults go on (default 600), and up to ${MAX_SECONDS} for each transport;
               heaps, descriptors and idle CPU are judged from ${JUDGED_SECONDS} for each
  --transport  default: half of the time over each
  --rate N     messages a second from each member, from 10 to ${MAX_RATE} (the default); the largest scale with it
  --seed N     fixes the choice of faults, but not their timing (default: random)
  --loopback   needs no root, but has no new hosts, partitions, power cuts or forgotten connections`;

function readArguments(): ChaosOptions[] {
  try {
    const text = { type: "string" } as const;
    const { values, positionals } = parseArgs({
      allowPositionals: true,
      options: { transport: text, rate: text, seed: text, loopback: { type: "boolean" }, help: { type: "boolean" } },
    });
    if (values.help) {
      console.log(USAGE);
      process.exit(0);
    }
    const { transport, rate = String(MAX_RATE), seed = String(Math.floor(Math.random() * 2 ** 31)) } = values;
    const [total = "600", extra] = positionals;
    if (extra !== undefined) throw new Error(`Unexpected argument "${extra}"`);
    const transports = (["tcp", "udp"] as const).filter((each) => each === (transport ?? each));
    if (transports.length === 0) throw new Error(`There is no transport "${transport}"`);
    const seconds = Number(total) / transports.length;
    if (!(Number(total) >= 1 && seconds <= MAX_SECONDS)) throw new Error(`SECONDS cannot be "${total}"`);
    if (!(Number(rate) >= 10 && Number(rate) <= MAX_RATE)) throw new Error(`The rate cannot be "${rate}"`);
    if (!/^\d{1,10}$/.test(seed)) throw new Error(`The seed is a whole number, not "${seed}"`);
    const lack = !values.loopback && skipWithoutLan();
    if (lack) console.error(`Running as with --loopback, since giving each member a host ${lack}`);
    const shared = { seconds, hosts: !values.loopback && !lack, rate: Number(rate), seed: Number(seed) };
    return transports.map((transport) => ({ ...shared, transport, say: console.log }));
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${USAGE}`);
    process.exit(2);
  }
}

for (const options of readArguments()) {
  const { transport, hosts, seconds, seed } = options;
  const where = hosts ? "on hosts of their own" : "on loopback";
  console.log(`Six members ${where} over ${transport}, with a secret and a quorum, for ${seconds} s. Seed ${seed}`);
  const counts = await runChaos(options);
  for (const what of Object.keys(counts).sort()) console.log(`${String(counts[what]).padStart(10)}  ${what}`);
  if (seconds < JUDGED_SECONDS) console.log("Heaps, descriptors and idle CPU are not judged in so short a run");
}
console.log("No guarantee was broken");

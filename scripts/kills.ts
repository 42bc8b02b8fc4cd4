/** Kills real processes of all three runtimes amid stored writes, again and again, and checks each restart. */
import process from "node:process";
import { parseArgs } from "node:util";
import { Random } from "../src/testing/random.ts";
import { startPostgres, WITHOUT_POSTGRES } from "../tests/support/postgres.ts";
import { type Ending, runKills } from "../tests/system/storage/kills.ts";

const STORAGES = ["folder", "postgres"];
const ENDINGS: Ending[] = ["at once", "at once", "at once", "one by one", "one by one", "unsaved", "while starting"];
const USAGE = `Usage: npm run kills -- [ROUNDS] [--storage folder|postgres] [--seed N]

  ROUNDS     how often all members are killed, on each storage (default 200)
  --storage  default: both
  --seed N   fixes how each round ends, but not the timing (default: random)`;

function readArguments(): { rounds: number; storages: string[]; seed: number } {
  try {
    const options = { storage: { type: "string" }, seed: { type: "string" }, help: { type: "boolean" } } as const;
    const { values, positionals: [rounds = "200", extra] } = parseArgs({ allowPositionals: true, options });
    if (values.help) {
      console.log(USAGE);
      process.exit(0);
    }
    const { storage, seed = String(Math.floor(Math.random() * 2 ** 31)) } = values;
    const storages = STORAGES.filter((each) => each === (storage ?? each));
    if (extra !== undefined) throw new Error(`Unexpected argument "${extra}"`);
    if (storages.length === 0) throw new Error(`There is no storage "${storage}"`);
    if (!/^[1-9]\d{0,5}$/.test(rounds)) throw new Error(`ROUNDS cannot be "${rounds}"`);
    if (!/^\d{1,10}$/.test(seed)) throw new Error(`The seed is a whole number, not "${seed}"`);
    if (storages.includes("postgres") && WITHOUT_POSTGRES) {
      throw new Error("Install PostgreSQL, or add --storage folder");
    }
    return { rounds: Number(rounds), storages, seed: Number(seed) };
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${USAGE}`);
    process.exit(2);
  }
}

const { rounds, storages, seed } = readArguments();
for (const storage of storages) {
  console.log(`${rounds} rounds on ${storage}. Seed ${seed}`);
  const postgres = storage === "postgres" ? await startPostgres() : undefined;
  const choices: Ending[] = postgres ? [...ENDINGS, "after an outage", "in an outage"] : ENDINGS;
  const random = new Random(seed);
  const endings = Array.from({ length: rounds }, () => random.pick(choices));
  const counts = await runKills({ endings, seed, postgres, say: console.log }).finally(postgres?.close);
  for (const what of Object.keys(counts).sort()) console.log(`${String(counts[what]).padStart(10)}  ${what}`);
}
console.log("Nothing that was saved was lost");

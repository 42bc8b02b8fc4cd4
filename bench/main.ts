/** `npm run bench -- [case...] [--runtime R] [--only CONTESTANT] [--runs N] [--seconds S] [--json FILE] [--profile]` */
import { writeFileSync } from "node:fs";
import { cpus } from "node:os";
import process from "node:process";
import { parseArgs } from "node:util";
import { type Runtime, RUNTIMES } from "../tests/support/runtimes.ts";
import { CASES } from "./cases.ts";
import { profileSummary, startProfiling } from "./profile.ts";
import { type Figure, table } from "./results.ts";
import { allEnded, SCRATCH } from "./team.ts";

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    runtime: { type: "string", multiple: true, default: [...RUNTIMES] },
    only: { type: "string", multiple: true },
    runs: { type: "string", default: "5" },
    seconds: { type: "string", default: "0.4" },
    json: { type: "string" },
    profile: { type: "boolean" },
  },
});
const [runs, seconds] = [Number(values.runs), Number(values.seconds)];
const unknown = [
  ...positionals.filter((name) => !(name in CASES)),
  ...values.runtime.filter((name) => !RUNTIMES.includes(name as Runtime)),
];
if (unknown.length > 0 || !(runs >= 1 && seconds > 0)) {
  console.error(
    `Cases: ${Object.keys(CASES).join(", ")}. Runtimes: ${RUNTIMES.join(", ")}. Runs and seconds: above 0.`,
  );
  process.exit(2);
}

const figures: Figure[] = [];
for (const name of positionals.length > 0 ? positionals : Object.keys(CASES)) {
  for (const runtime of values.runtime as Runtime[]) {
    const wants = (contestant: string) => values.only?.includes(contestant) ?? true;
    if (values.profile) startProfiling(SCRATCH);
    const measured = await CASES[name]({ name, runtime, runs, seconds, wants });
    if (measured.length > 0) console.log(`\n${name} on ${runtime}\n${table(measured)}`);
    figures.push(...measured);
    if (values.profile) {
      await allEnded();
      console.log(profileSummary());
    }
  }
}

const json = JSON.stringify({ machine: `${cpus().length} cores, ${cpus()[0].model}, ${process.platform}`, figures });
if (values.json) writeFileSync(values.json, `${json}\n`);
else console.log(`\n${json}`);

/**
 * A job for every second, which misses none: `main.ts NAME [ADDRESS]`, where ADDRESS is that of a member that runs
 * already. Kill the member that runs it, or all of them: the next owner catches up from the last slot that was saved.
 * The slots are kept in the folder that CRON_DATA names, or else in ./cron-data.
 */
import process from "node:process";
import { Channel, seeds } from "@muster/cluster";
import { Actors } from "@muster/cluster/actors";
import { fileStorage } from "@muster/cluster/storage";
import { z } from "zod";

const SLOT_MS = 1000;
const schedule = z.object({ next: z.int().optional() });

const [name, ...addresses] = process.argv.slice(2);
const channel = new Channel({ name, bind: "127.0.0.1:0", discovery: seeds(addresses) });
channel.watch("error", ({ message }) => console.log(message));

const jobs = new Actors(channel, "jobs", {
  methods: { start: { input: z.void(), output: z.void() } },
  state: schedule,
  initial: (): z.output<typeof schedule> => ({}),
  handlers: {
    start(_, job) {
      if (job.state.next !== undefined) return;
      job.state.next = Math.ceil(Date.now() / SLOT_MS);
      job.alarm(0);
    },
  },
  // One slot a turn. Its number and the next alarm are saved together, so a crash repeats a slot and never skips one.
  alarm(job) {
    const slot = job.state.next!;
    if (slot * SLOT_MS <= Date.now()) {
      console.log(`Slot ${slot} of ${job.key}, by ${name}`);
      job.state.next = slot + 1;
    }
    job.alarm(Math.max(job.state.next! * SLOT_MS - Date.now(), 0));
  },
  storage: fileStorage(process.env.CRON_DATA ?? "cron-data"),
});

await channel.connect("cron");
console.log(`Member at ${channel.self.address}`);
await jobs.call("report", "start", undefined);

process.once("SIGINT", () => channel.close());

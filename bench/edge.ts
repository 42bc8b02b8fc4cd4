import { spawnFile } from "../tests/support/runtimes.ts";
import type { Case } from "./contest.ts";
import { collect } from "./results.ts";
import { Player, program } from "./team.ts";

const CROWDS = [100, 10_000];
/** Each message of a round is for another client, so none shares a frame, whatever the crowd. */
const ROUND = 100;
const ROUNDS = 100;
const IDLE_MS = 5000;
/** Bun otherwise keeps at most 256 requests open. */
const ENV = { BUN_CONFIG_MAX_HTTP_REQUESTS: "20000" };

/** One gateway whose clients each have a topic of their own. The clients run in one process, always under Bun. */
export const edge: Case = (plan) =>
  collect(plan, async (note) => {
    for (const variant of ["sockets", "http"].filter(plan.wants)) {
      for (const clients of CROWDS) {
        const setup = { index: 0, members: 1, variant };
        const gateway = new Player(program("edge_gateway")(plan.runtime, setup));
        const file = new URL("programs/edge_clients.ts", import.meta.url);
        const crowd = new Player(spawnFile("bun", file, [JSON.stringify(setup)], { env: ENV }));
        const name = `${clients} clients, ${variant}`;
        let sent = 0;
        let deliveryUs = 0;
        const cpuMsOf = async (work: () => Promise<unknown>): Promise<number> => {
          const usage = async () => (await gateway.ask<{ cpuMs: number }>("usage")).cpuMs;
          const before = await usage();
          await work();
          return await usage() - before;
        };
        const rounds = async (): Promise<void> => {
          deliveryUs = 0;
          for (let round = 0; round < ROUNDS; round++) {
            deliveryUs += await gateway.ask<number>("send", { first: sent % clients, count: ROUND });
            await crowd.ask("received", sent += ROUND);
          }
        };
        try {
          await crowd.ask("subscribe", { url: await gateway.ask("open"), clients }, 10 * 60_000);
          await rounds();
          const startedAt = performance.now();
          const busyMs = await cpuMsOf(rounds);
          const wallMs = performance.now() - startedAt;
          const idleShare = await cpuMsOf(() => new Promise((resolve) => setTimeout(resolve, IDLE_MS))) / IDLE_MS;
          note(name, "µs of CPU to deliver a message", deliveryUs / (ROUNDS * ROUND));
          note(name, "µs of CPU in all for each message", 1000 * busyMs / (ROUNDS * ROUND));
          note(name, "messages/s", 1000 * ROUNDS * ROUND / wallMs);
          note(name, "ms of CPU an idle second", 1000 * idleShare);
          note(name, "peak MB", gateway.peakMb);
        } finally {
          for (const { child } of [crowd, gateway]) child.kill("SIGKILL");
        }
      }
    }
  });

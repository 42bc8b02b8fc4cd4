/** What happens as groups, states and loads grow. */
import type { Case } from "./contest.ts";
import { collect } from "./results.ts";
import { Player, program, Team } from "./team.ts";

const CROWD = 32;
const STATE_BYTES = 256 * 1024 * 1024;
const SMALL_SIZES = { "message bytes": 5e6, "state bytes": 5e6, "map entries": 9000, "calls in flight": 9000 };

/** Many processes start at once, each connects as soon as it has loaded, and then all multicast. */
export const crowd: Case = (plan) =>
  collect(plan, async (note) => {
    const launch = (index: number) =>
      new Player(program("muster")(plan.runtime, { index, members: CROWD, bytes: 100 }));
    const first = launch(0);
    const seed = await first.ask<string>("open", []);
    const team = new Team([first, ...Array.from({ length: CROWD - 1 }, (_, index) => launch(index + 1))]);
    try {
      const spawnedAt = performance.now();
      let lastStartAt = 0;
      await Promise.all(
        team.players.slice(1).map(async (player) => {
          await player.ask("usage");
          lastStartAt = performance.now();
          await player.ask("open", [seed]);
        }),
      );
      await team.ask("viewOf", CROWD);
      note("one view, after the last has loaded", "ms", performance.now() - lastStartAt);
      note("one view, after all were spawned", "ms", performance.now() - spawnedAt);
      const rates = team.players.map((player) => player.ask<number>("steadyRate", 10_000));
      const slowest = await new Promise<number>((resolve, reject) => {
        for (const rate of rates) rate.then((rate) => rate === 0 && resolve(0), reject);
        Promise.all(rates).then((rates) => resolve(Math.min(...rates)), reject);
      });
      note("under load", "runs that lost a member", Number(slowest === 0));
      if (slowest > 0) note("under load", "deliveries/s", slowest);
    } finally {
      team.stop();
    }
  });

/** A join that streams a large state, while the two members that are there multicast at full speed. */
export const state: Case = (plan) =>
  collect(plan, async (note) => {
    const team = await Team.start(program("joiner"), plan.runtime, { members: 3, bytes: STATE_BYTES });
    try {
      note("a join with 256 MiB", "ms", await team.players[2].ask<number>("connect"));
      note("a join with 256 MiB", "suspicions", Math.max(...await team.ask<number>("suspicions")));
      note("a join with 256 MiB", "peak MB", Math.max(...team.players.map(({ peakMb }) => peakMb)));
    } finally {
      team.stop();
    }
  });

/** How much longer ten times the work takes. */
export const tenfold: Case = async (plan) => {
  const sizes = Object.entries(SMALL_SIZES).filter(([name]) => plan.wants(name));
  const team = await Team.start(program("sizes"), plan.runtime, { members: 1 });
  const time = (name: string, size: number) => team.players[0].ask<number>("time", [name, size]);
  try {
    for (const [name, size] of sizes) await time(name, 10 * size);
    return await collect(plan, async (note) => {
      for (const [name, size] of sizes) {
        // Ten small runs against one large one, so that both meet the garbage collector.
        let smallMs = 0;
        for (let i = 0; i < 10; i++) smallMs += await time(name, size) / 10;
        note(name, "times as long", await time(name, 10 * size) / smallMs);
      }
    });
  } finally {
    team.stop();
  }
};

import { type Case, rates } from "./contest.ts";
import { collect } from "./results.ts";
import { program, Team } from "./team.ts";

const SETUP = { members: 4, bytes: 100 };
/** A run ends with half a round trip in which nobody sends, so it must be long against that. */
const LEAST_SECONDS = 1.5;

/** Two sites of two members against one group of four, all multicasting. */
export const sites: Case = (plan) =>
  rates({ ...plan, seconds: Math.max(plan.seconds, LEAST_SECONDS) }, SETUP, [
    { name: "one group", launch: program("muster") },
    { name: "two sites", launch: program("sites"), against: ["one group"] },
    { name: "two sites, 100 ms apart", launch: program("sites"), variant: "far", against: ["one group"] },
  ]);

/** From the SIGKILL of a site master until a message that is sent just then has reached the other site. */
export const failover: Case = (plan) =>
  collect(plan, async (note) => {
    for (const [end, index] of [["sending", 0], ["receiving", 2]] as const) {
      const team = await Team.start(program("sites"), plan.runtime, SETUP);
      const [, sender, , receiver] = team.players;
      try {
        await team.ask("rate", 5000);
        await receiver.ask("expect");
        const start = performance.now();
        team.players[index].child.kill("SIGKILL");
        await sender.ask("probe");
        await receiver.ask("probed");
        note(`delivery after SIGKILL of the ${end} master`, "ms", performance.now() - start);
      } finally {
        team.stop();
      }
    }
  });

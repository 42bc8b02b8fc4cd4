import { natsServer } from "./brokers.ts";
import { type Case, rates } from "./contest.ts";
import { collect } from "./results.ts";
import { program, Team } from "./team.ts";

const TOPICS = 100_000;
const CHURN = { rate: 10_000, seconds: 12 };
const topics = program("topics");

/** Six members, and one subscriber for each topic. A multicast counts only where it is wanted. */
export function topicRates(bytes: number): Case {
  return (plan) =>
    rates(plan, { members: 6, bytes }, [
      { name: "muster", launch: topics, against: ["muster multicast", "nats"] },
      { name: "muster multicast", launch: topics, variant: "multicast" },
      { name: "nats", launch: program("nats"), broker: natsServer, variant: "topics" },
    ]);
}

/** One of three members holds many topics, swaps them all for new ones, and gives them up. */
export const topicChurn: Case = (plan) =>
  collect(plan, async (note) => {
    const team = await Team.start(topics, plan.runtime, { members: 3, variant: "churn" });
    const [subscriber] = team.players;
    const facts = () => team.ask<{ views: number; known: number; heapMb: number }>("facts");
    const cpuMs = async () => (await team.ask<{ cpuMs: number }>("usage")).map(({ cpuMs }) => cpuMs);
    try {
      const before = await facts();
      await subscriber.ask("fill", TOPICS);
      const cpuBefore = await cpuMs();
      note("swaps", "a second", await subscriber.ask("churn", CHURN));
      const cpuAfter = await cpuMs();
      const full = await facts();
      if (full.some(({ known }) => known !== TOPICS)) throw new Error(`The members know of ${JSON.stringify(full)}`);
      await subscriber.ask("empty");
      const after = await facts();
      ["subscriber", "another member"].forEach((who, i) => {
        note(who, "µs of CPU a swap", (cpuAfter[i] - cpuBefore[i]) * 1000 / (CHURN.rate * CHURN.seconds));
        note(who, "MB of heap when full", full[i].heapMb - before[i].heapMb);
        note(who, "MB of heap left", after[i].heapMb - before[i].heapMb);
        note(who, "topics left", after[i].known);
        note(who, "view changes", after[i].views - before[i].views);
      });
    } finally {
      team.stop();
    }
  });

import { type Case, operationRates } from "./contest.ts";
import { collect } from "./results.ts";
import { Player, program, Team } from "./team.ts";

const IDLE = 100_000;
const actors = program("actors");

/** Three members call 1,000 keys: through actors, or with a plain `call` to the member that a key's number picks. */
export const actorCalls: Case = (plan) =>
  operationRates(plan, { members: 3 }, "calls", "call", [
    { name: "actors", launch: actors, against: ["plain"] },
    { name: "plain", launch: actors, variant: "plain" },
  ]);

/** Two hosts have many idle actors, and one of them calls keys without pause while a third joins. */
export const idleActors: Case = (plan) =>
  collect(plan, async (note) => {
    const team = await Team.start(actors, plan.runtime, { members: 2 });
    const joiner = new Player(actors(plan.runtime, { members: 3, index: 2 }));
    const [caller] = team.players;
    const heapBytes = async () => (await team.ask<number>("heapBytes")).reduce((a, b) => a + b);
    try {
      await joiner.ask("usage");
      await caller.ask("calls", 20_000);
      const before = await heapBytes();
      await caller.ask("fill", IDLE);
      note("an idle actor", "bytes of heap, with its key and state", (await heapBytes() - before) / IDLE);
      await caller.ask("watch", IDLE);
      const start = performance.now();
      await joiner.ask("open", [await caller.ask("address")]);
      await joiner.ask("link");
      note("a join", "ms until it has its share", performance.now() - start);
      note("a join", "ms of the longest call", await caller.ask("longestMs"));
    } finally {
      new Team([...team.players, joiner]).stop();
    }
  });
